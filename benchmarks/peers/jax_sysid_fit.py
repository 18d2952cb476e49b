"""Trains a neural state-space model with jax-sysid, from the start and data in an .npz file.

jax-sysid needs an older JAX than the other peers, so this runs in an environment of its own. That
JAX compiles a loop whole without being asked. It prints the final mean squared error and the
processor's time.
"""

import json
import sys
import time

NAMES = "A", "B", "C", "D", "Wx", "Wu", "bias", "Vx", "Vy", "drift", "y_offset"


def main(path, evaluations):
    import jax
    import numpy as np
    from jax_sysid.models import Model

    jax.config.update("jax_enable_x64", True)
    file = np.load(path)

    def hidden(x, u, p):
        return jax.numpy.tanh(p[4] @ x + p[5] @ u + p[6])

    model = Model(
        len(file["A"]),
        1,
        1,
        state_fcn=jax.jit(lambda x, u, p: p[0] @ x + p[1] @ u + p[7] @ hidden(x, u, p) + p[9]),
        output_fcn=jax.jit(lambda x, u, p: p[2] @ x + p[3] @ u + p[8] @ hidden(x, u, p) + p[10]),
    )
    model.init(params=[file[name] for name in NAMES], x0=file["x0"])
    model.loss(rho_x0=0.0, rho_th=0.0, train_x0=True)
    model.optimization(adam_epochs=0, lbfgs_epochs=evaluations, iprint=-1, memory=50)
    began = time.process_time()
    model.fit(file["y"], file["u"])
    seconds = time.process_time() - began
    simulated = np.ravel(model.predict(np.ravel(model.x0), file["u"][:, None])[0])
    print(json.dumps({"error": float(np.mean((simulated - file["y"]) ** 2)), "seconds": seconds}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
