"""A few tiny steps of a back end beside the plain ones, before it is trusted on a device."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._tensors import tensors_of
from ...ops.blur import Blur
from ...ops.gradient import Gradient
from ...ops.linear_map import identity
from ...ops.space import Context, Space
from ...prox.function import Function
from ...prox.robust import clamped_quadratic
from ...prox.shrinkage import shrinkage
from ..convergence.optimality import assess
from ..convergence.residual import Metric
from ..problem import Problem
from ..step import StepParameters
from ..stepper import Stepper
from ..subproblems import Variable, choose
from .backend import Backend
from .blocks import formulas_of
from .stepper import FusedStepper

_SHAPE = (2, 1, 9, 13)


def disagreement(backend: Backend, device: torch.device, dtype: torch.dtype) -> float:
    """The largest relative difference in an iterate or its certificate, in units of rounding.

    The problem is the usual one of `deblur`, so its kernels are mostly needed anyway.
    """
    space = Space(_SHAPE, dtype, device, Context(_SHAPE[0]))
    data, bound = space.probe() * space.probe(1).flip(-1), space.zeros() + 0.3
    maps = [Blur(space.probe(2)[0, 0, :3, :3] + 1)._bind(space), Gradient()._bind(space)]
    weight = space.full(0.2).view(1, 1, 1, 1, 1)
    functions = [clamped_quadratic(data, -bound, bound), shrinkage(maps[1].codomain, weight, (2,))]
    y = [choose(Variable(f, [identity(maps[i].codomain)], [i])) for i, f in enumerate(functions)]
    problem = Problem(choose(Variable(Function(), maps, [0, 1])), y, [None] * 2, [data, None])
    formulas, anchor = formulas_of(problem), problem.start()
    assert formulas is not None
    ramp = torch.arange(1, 3, dtype=dtype, device=device)
    beta = [ramp / 2, 2 / ramp]
    k, metric = StepParameters(beta, ramp / 8, None, 1.8), Metric.of(problem, beta, ramp / ramp)

    def outcome(stepper: Stepper) -> list[Tensor]:
        z = problem.iterate_at(anchor, beta)
        z, evidence, norms = stepper.stretch(stepper.prepare(k), anchor, z, metric, 3)
        sums = norms.blocks
        gap = assess(problem, k, z, evidence, sums, 1e-3, norms.residual, stepper.per_sample)
        return tensors_of([z, evidence, norms.residual, norms.distance, gap])

    expected, found = (
        outcome(stepper)
        for stepper in (Stepper(problem, False), FusedStepper(problem, formulas, backend))
    )
    errors = [
        (a - b).abs().max() / b.abs().max().clamp_min(1e-3)
        for a, b in zip(found, expected, strict=True)
    ]
    return float(torch.stack(errors).max()) / torch.finfo(dtype).eps
