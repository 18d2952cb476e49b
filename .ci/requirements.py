"""Prints the installed nlident's requirements: an extra's, or with `oldest` its lower bounds."""

import re
import sys
from importlib.metadata import requires

wanted = sys.argv[1]
for line in requires("nlident"):
    requirement, _, marker = line.partition(";")
    if wanted == "oldest" and not marker:
        print(requirement.replace(">=", "=="))
    elif re.search(rf"extra == .{wanted}.$", marker):
        print(requirement)
