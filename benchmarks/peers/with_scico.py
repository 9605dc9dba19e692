"""SCICO's ADMM. It runs in an environment of its own: task file in, JSON out."""

import json
import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss
from scico.optimize.admm import ADMM, CircularConvolveSolver

from .race import Task, race


def solver(task, penalty):
    b = jnp.asarray(task.b)
    blur = linop.CircularConvolve(jnp.asarray(task.padded_kernel()), b.shape, ndims=2)
    problem = ADMM(
        f=loss.SquaredL2Loss(y=b, A=blur),
        g_list=[task.weight * functional.L21Norm()],
        C_list=[linop.FiniteDifference(b.shape, axes=(1, 2), circular=True)],
        rho_list=[penalty],
        alpha=1.8,
        x0=b,
        subproblem_solver=CircularConvolveSolver(ndims=2),
    )
    while True:
        problem.step()
        yield lambda: problem.x


if __name__ == "__main__":
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # torch may be on the same GPU
    # Each new problem makes new functions, which JAX would otherwise compile again.
    jax.config.update("jax_compilation_cache_dir", str(Path(sys.argv[1]).parent / "cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    with np.load(sys.argv[1]) as file:
        task = Task(file["b"], file["kernel"], float(file["weight"]), float(file["optimum"]))
        # The sweep has compiled everything by the time of the timed runs.
        print(json.dumps(race(task, solver, file["penalties"].tolist(), int(file["repeats"]))))
