"""Global searches for the model of examples/cascaded_tanks.py, over a Numba simulator.

They have the bounds and the logarithmic scales that nlident has. Each takes a seed, stops as soon
as it reaches the goal, and returns its least cost.
"""

import numba
import numpy as np
import scipy.optimize


@numba.njit(fastmath=True, error_model="numpy")
def _residuals(points, u, y):
    """A column for each column of `points`. The innermost loop is over those, so it vectorises."""
    errors = np.empty((len(u), points.shape[1]))
    pump, drain, feed, outlet = 10 ** points[0], 10 ** points[1], 10 ** points[2], 10 ** points[3]
    leak, caught, rim, offset = points[4], points[5], points[6], points[7]
    upper, lower = points[8].copy(), points[9].copy()
    for k in range(len(u)):
        for j in range(len(upper)):
            errors[k, j] = lower[j] + offset[j] - y[k]
        voltage = u[k]
        for _ in range(4):
            for j in range(len(upper)):
                above, below = np.sqrt(max(upper[j], 0.0)), np.sqrt(max(lower[j], 0.0))
                filled = upper[j] + pump[j] * voltage + leak[j] - drain[j] * above
                spilled = caught[j] * max(filled - 10, 0.0)
                lower[j] = min(lower[j] + feed[j] * above - outlet[j] * below + spilled, rim[j])
                upper[j] = min(filled, 10.0)
    return errors


class Searches:
    """They work in the unit cube."""

    def __init__(self, data, lower, upper, goal):
        self.data, self.goal = data, goal
        self.lower, self.upper = (np.r_[np.log10(b[:4]), b[4:]][:, None] for b in (lower, upper))

    def residuals(self, points):
        points = self.lower + (self.upper - self.lower) * points.reshape(10, -1)
        return _residuals(np.ascontiguousarray(points), self.data.u, self.data.y)

    def costs(self, points):
        errors = self.residuals(points)
        return np.einsum("ij,ij->j", errors, errors) / 2

    def evolution(self, seed):
        return scipy.optimize.differential_evolution(
            self.costs,
            [(0, 1)] * 10,
            strategy="randtobest1bin",
            maxiter=400,
            popsize=8,
            recombination=0.9,
            seed=seed,
            callback=lambda intermediate_result: intermediate_result.fun <= self.goal,
            vectorized=True,
            updating="deferred",
            polish=False,
        ).fun

    def multistart(self, seed):
        """Short trust-region runs, each from the best of 64 random points."""
        random, least = np.random.default_rng(seed), np.inf
        offsets = 1e-7 * np.eye(10, 16)  # padded to whole vectors

        def jacobian(point):
            errors = self.residuals(point[:, None] + offsets)
            return (errors[:, :10] - errors[:, 10:11]) / 1e-7

        def stop_at_goal(intermediate_result):
            if intermediate_result.cost <= self.goal:
                raise StopIteration

        for _ in range(100):
            points = random.uniform(size=(10, 64))
            found = scipy.optimize.least_squares(
                lambda point: self.residuals(point)[:, 0],
                points[:, self.costs(points).argmin()],
                jacobian,
                bounds=(0, 1),
                ftol=1e-3,
                max_nfev=50,
                callback=stop_at_goal,
            )
            if (least := min(least, found.cost)) <= self.goal:
                break
        return least
