"""Values that traced test functions read."""

import numpy as np

PARAMS = {"a": 0.7, "v": np.array([0.3, -1.2, 2.0]), "m": np.array([[2.0, 0.4], [-0.3, 1.5]])}
KNOTS = np.linspace(-1.5, 1.5, 30)
MATRIX = np.array([[1.0, 2.0, 0.0], [0.0, 1.0, -1.0], [3.0, 0.0, 1.0]])
