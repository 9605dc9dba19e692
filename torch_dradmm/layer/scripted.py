"""A reconstruction whose every step is prescribed, as the trained priors need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..solver.step import StepParameters
from .reconstruction import InnerReconstruction


@dataclass(frozen=True, eq=False)
class PrescribedStep:
    """The parameters of one step, each `(N,)` or `(1,)`. If `theta` is None, it is over-relaxed."""

    beta: Sequence[Tensor]  # one for each block
    mu: Tensor | None = None  # None for 0
    theta: Tensor | None = None
    inner_iterations: int | None = None  # the most iterations of an inexact s-step


class ScriptedReconstruction(InnerReconstruction):
    """A layer that takes one step for each of `cues`, and adapts no parameter."""

    def __init__(
        self, operator: Any, prior: Any, cues: Sequence[PrescribedStep], **options: Any
    ) -> None:
        super().__init__(operator, prior, unroll=len(cues), schedule="none", beta=1.0, **options)
        self.cues = cues

    def _script(self, own: StepParameters) -> StepParameters:
        cue = self.cues[own.number]
        own = replace(own, beta=cue.beta, mu=own.mu if cue.mu is None else cue.mu)
        own = replace(own, max_inner_iterations=cue.inner_iterations or own.max_inner_iterations)
        return own if cue.theta is None else replace(own, theta=cue.theta, relaxation=1.0)
