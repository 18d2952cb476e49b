"""The gradient of the neural state-space model, in JAX."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np


def jax_gradient(params, data, unroll, checkpoint):
    def cost(p, u, y):
        def step(x, u):
            return p["w_out"] @ jnp.tanh(p["w_in"] @ jnp.append(x, u) + p["bias"]), x[0]

        body = jax.checkpoint(step, prevent_cse=False) if checkpoint else step
        _, simulated = jax.lax.scan(body, jnp.zeros(4), u, unroll=unroll)
        return ((simulated - y) ** 2).sum() / 2

    compiled = jax.jit(jax.value_and_grad(cost))
    arguments = jax.tree.map(jnp.asarray, (params, data.u, data.y))

    def call():
        value, parts = compiled(*arguments)
        return np.concatenate([[value], *(np.ravel(parts[name]) for name in params)])

    return call


def jax_gradients(params, data):
    return {
        "JAX (unroll={}, checkpoint={})".format(*each): jax_gradient(params, data, *each)
        for each in itertools.product((1, 2, 4), (False, True))
    }
