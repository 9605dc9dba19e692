"""Random problems whose fit and prior share a null space, for each solver of the s-step.

Each is min fit(Ax − b) + weight·‖Dx‖₁. CVXPY gets the dense matrices of A and D.
"""

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse

import torch_dradmm as dr
from torch_dradmm import ops, prox

from .random_problems import Outcome

_SIDE = 10


def _low_rank(rng, unknowns=20):
    """Two matrices that see the same two fifths of all directions."""
    basis = rng.normal(size=(2 * unknowns // 5, unknowns)) / unknowns**0.5
    return [rng.normal(size=(rows, len(basis))) @ basis for rows in (3 * unknowns // 2, 10)]


def _own(matrix, dtype):
    matrix = torch.tensor(matrix, dtype=dtype)
    return ops.as_operator(lambda x: x @ matrix.T, input_shape=matrix.shape[1:])


def _own_operators(rng, dtype):
    unknowns = rng.choice([20, 100, 300])  # CG starts exact, ends up inverted, or does neither
    A, D = _low_rank(rng, unknowns)
    return (unknowns,), _own(A, dtype), _own(D, dtype)


def _dense_matrices(rng, dtype):
    return (20,), *(ops.Matrix(x).to(dtype) for x in _low_rank(rng))


def _sparse_matrices(rng, dtype):
    """Neither sees the mean."""
    steps = np.diff(np.eye(40), axis=0)
    A = rng.normal(size=(60, 39)) * (rng.random((60, 39)) < 0.2) @ steps
    return (40,), *(ops.Matrix(sparse.csr_array(x)).to(dtype) for x in (A, steps))


def _own_filter(rng, dtype):
    taps = torch.tensor(rng.normal(size=(2, 1, 3, 3)), dtype=dtype)
    taps -= taps.mean((2, 3), keepdim=True)
    shape = (1, _SIDE, _SIDE)
    A = ops.as_operator(lambda x: torch.nn.functional.conv2d(x, taps), input_shape=shape)
    return shape, A, ops.Gradient()


def _lost_mean(rng, dtype):
    mask = rng.random((_SIDE, _SIDE)) < 0.6
    mask[0, 0] = False
    boundary = rng.choice(["periodic", "neumann"])  # one of them shares the DCT's basis
    return (1, _SIDE, _SIDE), ops.Mask(mask) @ ops.DCT(), ops.Gradient(boundary=boundary)


def _lost_frequencies(rng, dtype):
    box = ops.Blur(torch.full((2, 2), 0.25, dtype=dtype))
    A = ops.Crop(1) @ box if rng.random() < 0.5 else box
    return (1, _SIDE, _SIDE), A, ops.Gradient() @ box


def _lost_pixels(rng, dtype):
    seen = ops.Mask(rng.random((_SIDE, _SIDE)) < 0.7)
    blur = ops.Blur(dr.kernels.gaussian(0.6, dtype=dtype))
    return (1, _SIDE, _SIDE), blur @ seen if rng.random() < 0.5 else seen, seen


SORTS = {
    "own operators": _own_operators,
    "dense matrices": _dense_matrices,
    "one dense matrix": _dense_matrices,
    "sparse matrices": _sparse_matrices,
    "own filter": _own_filter,
    "lost mean": _lost_mean,
    "lost frequencies": _lost_frequencies,
    "lost pixels": _lost_pixels,
}


def solve(seed, sort, dtype):
    """Draw a problem, and compare the solver at its defaults with CVXPY."""
    rng = np.random.default_rng(seed)
    shape, A, D = SORTS[sort](np.random.default_rng(seed), dtype)
    eye = torch.eye(int(np.prod(shape)), dtype=torch.float64).reshape(-1, *shape)
    exact = SORTS[sort](rng, torch.float64)[1:]
    of_fit, of_prior = (operator(eye).flatten(1).T.numpy() for operator in exact)
    clean = exact[0](torch.tensor(rng.normal(size=(1, *shape))))
    noise = 10 ** rng.uniform(-1.5, 0) * rng.normal(size=len(of_fit)) * of_fit.any(1)
    b = (clean + torch.tensor(noise).view_as(clean)).to(dtype)
    weight, absolute = 10 ** rng.uniform(-2, -0.5), rng.random() < 0.3

    x = cp.Variable(len(eye))
    misfit = of_fit @ x - b.double().numpy().ravel()
    if sort == "one dense matrix":  # least absolute deviations, without a prior
        objective, solution = cp.norm1(misfit), dr.DRADMM(prox.L1(), None, D=A, rtol=1e-3)(b)
    else:
        fit = cp.norm1(misfit) if absolute else cp.sum_squares(misfit) / 2
        objective = fit + weight * cp.norm1(of_prior @ x)
        prior, fidelity = prox.Analysis(D, prox.L1(weight)), prox.L1() if absolute else None
        solution = dr.Reconstruction(A, prior, fidelity=fidelity).solve(b)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    x.value = solution.s.double().nan_to_num().numpy().ravel()
    return Outcome(solution.status[0], solution.iterations.item(), abs(objective.value / best - 1))
