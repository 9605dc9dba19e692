"""SPORCO's TVL2Deconv."""

import numpy as np
from sporco.admm.tvl2 import TVL2Deconv


def solver(task, penalty):
    # Its differences are backward ones, so it gets the mirrored problem, which is the same one.
    b = np.ascontiguousarray(task.b[:, ::-1, ::-1].transpose(1, 2, 0))
    kernel = np.roll(task.padded_kernel()[::-1, ::-1], 1, (0, 1))[..., None]
    settings = {"MaxMainIter": 1, "rho": penalty, "RelaxParam": 1.8, "FastSolve": True}
    options = TVL2Deconv.Options({**settings, "AutoRho": {"Enabled": False}})
    problem = TVL2Deconv(kernel, b, task.weight, options, axes=(0, 1))
    while True:
        problem.solve()
        yield lambda: problem.X.transpose(2, 0, 1)[:, ::-1, ::-1]
