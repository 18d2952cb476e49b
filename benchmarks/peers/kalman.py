"""Kalman likelihoods: a Duffing oscillator's in JAX, and a linear one in statsmodels."""

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEModel

H = 0.1


def jax_gradient(data, start, unroll, checkpoint):
    """The unknowns are damping, stiffness, cubic stiffness, disturbance and sensor noise."""
    import jax

    def cost(theta, u, y):
        c, k, cubic, q, r = theta

        def step(state, sample):
            (x, v, pxx, pxv, pvv, total), (u, y) = state, sample
            variance, error = pxx + r * r, y - x
            gain_x, gain_v = pxx / variance, pxv / variance
            total += error * error / variance + jax.numpy.log(variance)
            x, v = x + gain_x * error, v + gain_v * error
            pxx, pxv, pvv = pxx - gain_x * pxx, pxv - gain_x * pxv, pvv - gain_v * pxv
            speed = v + H * (u - c * v - k * x - cubic * x * x * x)
            vx, vv = -H * (k + 3 * cubic * x * x), 1 - H * c
            xx, xv = 1 + H * vx, H * vv
            a, b = xx * pxx + xv * pxv, xx * pxv + xv * pvv
            last = (vx * pxx + vv * pxv) * vx + (vx * pxv + vv * pvv) * vv + q * q
            return (x + H * speed, speed, a * xx + b * xv, a * vx + b * vv, last, total), None

        body = jax.checkpoint(step, prevent_cse=False) if checkpoint else step
        total = jax.lax.scan(body, (0.0,) * 6, (u, y), unroll=unroll)[0][-1]
        return (total + len(y) * np.log(2 * np.pi)) / 2

    compiled, u, y = jax.jit(jax.value_and_grad(cost)), *map(jax.numpy.asarray, (data.u, data.y))
    return lambda: np.append(*compiled(start, u, y))


class Spring(MLEModel):
    """The same without the cubic term. The noise levels are fitted by their logarithms."""

    def __init__(self, data):
        super().__init__(np.array(data.y), k_states=2, k_posdef=1)
        self["design"], self["selection"] = [[1.0, 0.0]], [[0.0], [1.0]]
        self["state_intercept"] = np.outer([H * H, H], data.u)
        self.ssm.initialize_known(np.zeros(2), np.zeros((2, 2)))

    def update(self, params, **options):
        c, k, log_q, log_r = super().update(params, **options)
        self["transition"] = np.array([[1 - H * H * k, H * (1 - H * c)], [-H * k, 1 - H * c]])
        self["state_cov", 0, 0], self["obs_cov", 0, 0] = np.exp(2 * log_q), np.exp(2 * log_r)


def statsmodels_fit(data, start):
    """With standard errors, as ours has."""
    model = Spring(data)

    def fit():
        result = model.fit(start, disp=False, maxiter=200, cov_type="opg")
        return np.append(result.params[:2], np.exp(result.params[2:]))

    return fit
