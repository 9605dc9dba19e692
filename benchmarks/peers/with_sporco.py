"""SPORCO's TVL2Deconv."""

import numpy as np


def solver(task, penalty, cupy=False):
    if cupy:
        from sporco.cupy import cp2np as to_host
        from sporco.cupy import np2cp as to_device
        from sporco.cupy.admm import tvl2
    else:
        from sporco.admm import tvl2

        to_host = to_device = np.asarray
    # Its differences are backward ones, so it gets the mirrored problem, which is the same one.
    b = np.ascontiguousarray(task.b[:, ::-1, ::-1].transpose(1, 2, 0))
    kernel = np.roll(task.padded_kernel()[::-1, ::-1], 1, (0, 1))[..., None]
    settings = {"MaxMainIter": 1, "rho": penalty, "RelaxParam": 1.8, "FastSolve": True}
    options = tvl2.TVL2Deconv.Options({**settings, "AutoRho": {"Enabled": False}})
    problem = tvl2.TVL2Deconv(to_device(kernel), to_device(b), task.weight, options, axes=(0, 1))
    while True:
        problem.solve()
        yield lambda: to_host(problem.X).transpose(2, 0, 1)[:, ::-1, ::-1]
