"""Compiles an exported C file, and calls it."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O1"]


class Exported:
    def __init__(self, source, folder, *options):
        if not shutil.which("cc"):
            pytest.skip("needs a C compiler")
        (folder / "model.c").write_text(source, "ascii")
        command = ["cc", *STRICT, *options, "-shared", "-fPIC", "model.c", "-o", "model.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        self.library = ctypes.CDLL(str(folder / "model.so"))
        self.sizes = {
            line.split()[1][6:]: int(line.split()[2])
            for line in source.splitlines()
            if line.startswith("#define")
        }
        self.p, self.x0 = (
            self.array("parameters", "PARAMETERS"),
            self.array("initial_state", "STATES"),
        )

    def array(self, name, size, kind=ctypes.c_double):
        return np.array((kind * self.sizes[size]).in_dll(self.library, f"model_{name}")[:])

    def call(self, name, x, u, p, t, dt):
        rows = self.sizes["STATES" if name.startswith("step") else "OUTPUTS"]
        shapes = [(rows, len(a)) for a in (x, u, p)] if name.endswith("jacobian") else [rows]
        results = [np.full(shape, np.nan) for shape in shapes]
        given = [np.array(a, dtype=float) for a in (x, u, p)]
        getattr(self.library, f"model_{name}")(
            *(a.ctypes for a in given),
            ctypes.c_double(t),
            ctypes.c_double(dt),
            *(a.ctypes for a in results),
        )
        return np.hstack(results)

    def simulate(self, inputs, times, dt):
        x, outputs = self.x0, []
        for u, t in zip(inputs, times, strict=True):
            outputs.append(self.call("output", x, u, self.p, t, dt))
            x = self.call("step", x, u, self.p, t, dt)
        return np.squeeze(outputs)
