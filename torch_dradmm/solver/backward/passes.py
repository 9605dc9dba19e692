"""The backward passes: what each does while the solver steps, and what afterwards."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint, set_checkpoint_early_stop

from ..._held import require_unchanged
from ..._tensors import tensors_of
from ..options import Options
from ..problem import Iterate, Problem
from ..solution import Solution
from .implicit import attach_gradient

T = TypeVar("T")
_PROBED = 1021  # so many values of a segment's result show whether it was repeated faithfully


class NoBackward:
    """The backward pass of a call in which nothing needs a gradient."""

    records: ClassVar[bool] = False  # autograd sees the steps
    short_segments: ClassVar[bool] = False  # it needs the steps cut at every stopping test
    functional: ClassVar[bool] = False  # it works under `torch.func`
    resumes: ClassVar[bool] = False  # it goes on from the last iterate

    def run(self, segment: Callable[[Iterate], T], z: Iterate) -> T:
        """Take the steps between two stopping tests."""
        return segment(z)

    def attach(
        self, solution: Solution, bind: Callable[[], Problem], options: Options, certain: bool
    ) -> Solution:
        """Make `solution` differentiable.

        Unless that is `certain` to be needed, look at the user's parts first.
        """
        return solution


class UnrolledBackward(NoBackward):
    """Lets autograd record every step."""

    records = functional = True


class CheckpointedBackward(NoBackward):
    """Keeps the iterate at each stopping test, and repeats the steps between them in the backward
    pass.
    """

    records = short_segments = True

    def run(self, segment: Callable[[Iterate], T], z: Iterate) -> T:
        if torch.compiler.is_compiling():
            return checkpoint(segment, z, use_reentrant=False)
        first: list[Tensor] = []

        def repeatable(z: Iterate) -> T:
            result = segment(z)
            state = tensors_of(result)[: 1 + len(z.y)]  # s and each y
            probes = [x.detach().flatten()[:: 1 + x.numel() // _PROBED].clone() for x in state]
            for now, then in zip(probes, first, strict=False):
                require_unchanged(now, then, "An operator, a prox or a denoiser")
            first[:] = first or probes
            return result

        with set_checkpoint_early_stop(False):
            return checkpoint(repeatable, z, use_reentrant=False)


class ImplicitBackward(NoBackward):
    """Differentiates the solution by recording one step at it."""

    resumes = True

    def attach(
        self, solution: Solution, bind: Callable[[], Problem], options: Options, certain: bool
    ) -> Solution:
        return attach_gradient(bind, solution, options, probe=not certain)


BACKWARDS = {
    "implicit": ImplicitBackward(),
    "unrolled": UnrolledBackward(),
    "checkpoint": CheckpointedBackward(),
}
