"""The Duffing model in C, written by hand and compiled for this processor."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

STEP = """
static inline double push(const double *p, double u, double x, double v) {
  return p[0] * u - p[1] * v - p[2] * x - p[3] * x * x * x;
}

void hand_step(const double *s, const double *u, const double *p, double t, double h,
               double *next) {
  const double x = s[0], v = s[1], a1 = push(p, *u, x, v);
  const double v2 = v + h / 2 * a1, a2 = push(p, *u, x + h / 2 * v, v2);
  const double v3 = v + h / 2 * a2, a3 = push(p, *u, x + h / 2 * v2, v3);
  const double v4 = v + h * a3, a4 = push(p, *u, x + h * v3, v4);
  next[0] = x + h / 6 * (v + 2 * v2 + 2 * v3 + v4);
  next[1] = v + h / 6 * (a1 + 2 * a2 + 2 * a3 + a4);
}
"""

GRADIENT = """
/* The result is the cost and its gradient. `path` has room for every state. */
void gradient(long n, const double *restrict u, const double *restrict y, const double *restrict p,
              double h, double *restrict path, double *restrict result) {
  double s[2] = {0, 0}, g[4] = {0}, cost = 0, ax = 0, av = 0;
  for (long k = 0; k < n; ++k) {
    path[2 * k] = s[0], path[2 * k + 1] = s[1];
    cost += (s[0] - y[k]) * (s[0] - y[k]) / 2;
    hand_step(s, u + k, p, 0, h, s);
  }
  const double reach[] = {0, h / 2, h / 2, h}, share[] = {h / 6, h / 3, h / 3, h / 6};
  for (long k = n; k-- > 0;) {
    double x[4] = {path[2 * k]}, v[4] = {path[2 * k + 1]};
    for (int i = 1; i < 4; ++i) {
      x[i] = x[0] + reach[i] * v[i - 1];
      v[i] = v[0] + reach[i] * push(p, u[k], x[i - 1], v[i - 1]);
    }
    double sum_x = ax, sum_v = av, on_v = 0, on_a = 0;
    for (int i = 3; i >= 0; --i) {
      const double a = share[i] * av + on_a, dx = -a * (p[2] + 3 * p[3] * x[i] * x[i]);
      const double dv = share[i] * ax + on_v - a * p[1];
      g[0] += a * u[k], g[1] -= a * v[i], g[2] -= a * x[i], g[3] -= a * x[i] * x[i] * x[i];
      sum_x += dx, sum_v += dv, on_v = reach[i] * dx, on_a = reach[i] * dv;
    }
    ax = sum_x + x[0] - y[k], av = sum_v;
  }
  result[0] = cost;
  for (int i = 0; i < 4; ++i) result[i + 1] = g[i];
}
"""

# In a file of its own, so that each step is a real call, as it is from a simulator.
LOOP = """
typedef void Step(const double *, const double *, const double *, double, double, double *);

double run(Step *step, long n, const double *u, const double *p, double h) {
  double x[2] = {0, 0}, sum = 0;
  for (long k = 0; k < n; ++k) step(x, u + k, p, 0, h, x), sum += x[0] * x[0];
  return sum;
}
"""


def compiled(source, path, *options):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    path.with_suffix(".c").write_text(source)
    command = [
        "cc",
        *options,
        "-shared",
        "-fPIC",
        "-fno-semantic-interposition",
        "-o",
        path,
        path.with_suffix(".c"),
        "-lm",
    ]
    subprocess.run(command, check=True)
    return ctypes.CDLL(str(path))


def gradient(data, theta, folder):
    library = compiled(
        STEP + GRADIENT,
        folder / "fused.so",
        "-O3",
        "-march=native",
        "-fassociative-math",
        "-fno-signed-zeros",
        "-fno-trapping-math",
    )
    path, result = np.empty((len(data), 2)), np.empty(5)
    arguments = (
        ctypes.c_long(len(data)),
        data.u.ctypes,
        data.y.ctypes,
        theta.ctypes,
        ctypes.c_double(data.dt),
        path.ctypes,
        result.ctypes,
    )
    return lambda: (library.gradient(*arguments), result)[1]
