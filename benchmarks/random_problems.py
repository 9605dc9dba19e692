"""Small random problems, each stated for `Reconstruction` and, independently, for CVXPY."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch

import torch_dradmm as dr
from torch_dradmm import ops, prox

REGIMES = ("plain", "ill-conditioned", "columns", "units", "offset")
_SIDE, _FEATURES = 10, 24


@dataclass(frozen=True)
class Outcome:
    status: str
    iterations: int
    error: float  # from CVXPY's optimum, or beyond a constraint; both are relative


def _picture(rng, hard):
    scene = np.kron(rng.random((_SIDE // 2, _SIDE // 2)) > 0.6, np.ones((2, 2))) * 0.5 + 0.1
    kernel = dr.kernels.gaussian(1.0 if hard else 0.6, dtype=torch.float64)
    mask = rng.random(scene.shape) < 0.6
    choices = [ops.Blur(kernel), ops.Crop(1) @ ops.Blur(kernel), ops.Mask(mask)]
    operator = choices[rng.integers(2 if hard else 3)]
    return scene[None], operator, rng.choice(["tv", "anisotropic tv", "tv, non-negative"])


def _regression(rng, regime):
    rows = rng.choice([2 * _FEATURES // 3, 2 * _FEATURES])
    matrix = rng.standard_normal((rows, _FEATURES)) / rows**0.5
    truth = rng.exponential(1, _FEATURES) * (np.arange(_FEATURES) % 4 == 0)
    if regime == "ill-conditioned":
        left, _, right = np.linalg.svd(matrix, full_matrices=False)
        matrix = left * np.geomspace(1, 1e-3, len(right)) @ right
    if regime == "columns":
        scales = 10 ** rng.uniform(-3, 3, _FEATURES)
        matrix, truth = matrix * scales, truth / scales
    priors = ["l1", "elastic net", *["non-negative"] * bool(rows > _FEATURES)]
    return truth, ops.Matrix(matrix), rng.choice(priors)


def _prior(name, weight, unit, x):
    """Our proxes, and the same for CVXPY's `x`, which is ours over `unit`."""
    if name in ("l1", "elastic net"):
        ridge = weight * (name != "l1")
        value = weight * cp.norm1(x) + ridge * cp.sum_squares(x) / 2
        return [prox.ElasticNet(weight, ridge / unit) if ridge else prox.L1(weight)], unit * value
    if name == "non-negative":
        return [prox.NonNegative()], 0
    step, eye = np.roll(np.eye(_SIDE), 1, 1) - np.eye(_SIDE), np.eye(_SIDE)
    slopes = cp.vstack([np.kron(step, eye) @ x, np.kron(eye, step) @ x])
    if name == "anisotropic tv":
        return [prox.TV(weight, "anisotropic")], unit * weight * cp.sum(cp.abs(slopes))
    proxes = [prox.TV(weight), *[prox.NonNegative()] * ("non-negative" in name)]
    return proxes, unit * weight * cp.sum(cp.norm(slopes, axis=0))


def solve(seed, regime, dtype):
    """Draw a problem, and compare `Reconstruction` at its defaults with CVXPY."""
    rng = np.random.default_rng(seed)
    vector = regime == "columns" or (regime != "offset" and rng.random() < 0.5)
    truth, operator, name = _regression(rng, regime) if vector else _picture(rng, "ill" in regime)
    unit = 10 ** rng.uniform(-5, 5) if regime == "units" else 1.0
    truth = truth + (10 ** rng.uniform(1, 3) if regime == "offset" else 0)
    columns = operator(torch.eye(truth.size, dtype=torch.float64).reshape(-1, *truth.shape))
    matrix, sigma = columns.flatten(1).T.numpy(), 10 ** rng.uniform(-2.5, -1)
    noise = sigma * rng.standard_normal(len(matrix)) * matrix.any(1)
    b = torch.tensor(unit * (matrix @ truth.ravel() + noise), dtype=dtype)

    sizes = np.linalg.norm(matrix, axis=0) if regime == "columns" else 1.0
    scaled = cp.Variable(truth.size)
    x = cp.multiply(scaled, 1 / sizes)
    residual, absolute = matrix @ x - b.double().numpy() / unit, rng.random() < 0.25
    weight = 10 ** rng.uniform(-1, 0.5) * (0.3 if absolute else sigma * unit)
    misfit = unit * cp.norm1(residual) if absolute else unit**2 * cp.sum_squares(residual) / 2
    priors, penalty = _prior(name, weight, unit, x)
    objective = (misfit + penalty) / (unit * sigma) ** (1 if absolute else 2)
    constraints = [scaled >= 0] * ("non-negative" in name)
    best = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)

    layer = dr.Reconstruction(operator.to(dtype), priors, fidelity=prox.L1() if absolute else None)
    solution = layer.solve(b.reshape(1, *columns.shape[1:]))
    scaled.value = sizes * solution.s.double().numpy().ravel() / unit
    below = np.linalg.norm(scaled.value.clip(None, 0)) / np.linalg.norm(scaled.value)
    error = max(abs(objective.value / best - 1), below if constraints else 0)
    return Outcome(solution.status[0], solution.iterations.item(), error)
