"""The backward passes: what each does while the solver steps, and what afterwards."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, TypeVar

from torch.utils.checkpoint import checkpoint

from ..options import Options
from ..problem import Iterate, Problem
from ..solution import Solution
from .implicit import attach_gradient

T = TypeVar("T")


class NoBackward:
    """Nothing needs a gradient."""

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
        """Unless it is `certain`, only a user's own part may turn out to need a gradient."""
        return solution


class UnrolledBackward(NoBackward):
    """Autograd keeps every step."""

    records = functional = True


class CheckpointedBackward(NoBackward):
    """It keeps the iterate at each stopping test, and takes the steps between them again."""

    records = short_segments = True

    def run(self, segment: Callable[[Iterate], T], z: Iterate) -> T:
        return checkpoint(segment, z, use_reentrant=False)


class ImplicitBackward(NoBackward):
    """It keeps one step, taken at the solution."""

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
