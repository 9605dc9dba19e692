"""The steps of an unrolled network, each of which ends with its denoisers."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..._tensors import per_sample, total
from ..convergence.residual import Metric
from ..problem import Iterate, Problem, Start
from ..stepper import Stepper, Tested


class NetworkStepper(Stepper):
    """Sets s to the denoisers' output after each step, so that it is the result and CG's next
    start.

    The plain step leaves s as it was before the denoisers ran, which wastes their last call. At a
    fixed point the two are the same.
    """

    def __init__(self, problem: Problem, regularized: bool) -> None:
        super().__init__(problem, regularized)
        pairs = enumerate(zip(problem.s.variable.maps, problem.block_functions, strict=True))
        self.denoised = [(i, linear) for i, (linear, f) in pairs if not f.certified]
        self.step_length = 1 / total([linear.squared_norm() for _, linear in self.denoised])

    def step(self, prepared: Any, anchor: Start, z: Iterate) -> Iterate:
        return self._denoised(super().step(prepared, anchor, z))

    def test(self, prepared: Any, anchor: Start, z: Iterate, metric: Metric) -> Tested:
        z, evidence, norms = super().test(prepared, anchor, z, metric)
        return self._denoised(z), evidence, norms

    def _denoised(self, z: Iterate) -> Iterate:
        (first, linear), *others = self.denoised
        if linear.scale == 1 and not others:
            return replace(z, s=z.v[first])
        # Landweber's step towards the blocks, which is exact for copies and for tight frames
        pull = total([L.transposed(z.v[i] - L(z.s)) for i, L in self.denoised])
        return replace(z, s=z.s + per_sample(self.step_length, pull.ndim) * pull)
