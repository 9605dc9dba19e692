"""The interface between the pipeline and a prior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ...layer.reconstruction import InnerReconstruction, own_copy
from ...solver.solution import Solution
from ..measurement import Measurement
from ..physics.base import Margin, Physics
from ..physics.camera import camera_of


@dataclass(frozen=True, eq=False)
class Restored:
    """The result of one solve, of the whole measurement or of a tile."""

    picture: Tensor
    solution: Solution
    predicted: Callable[[], Tensor]  # the forward model applied to the result
    weight: Tensor | None = None  # if only the solve could find it


# (a measurement's values or a tile of them, their mask) ↦ the result
Solver = Callable[[Tensor, Tensor | None], Restored]


class Prior:
    """The base of the recipes' priors. Most subclasses need only `terms`."""

    # The peak memory of a float32 solve, per value of the result.
    bytes_per_value: ClassVar[int] = 1200
    weight_degree: ClassVar[int] = 1  # the weight grows with this power of the data's scale
    reads_tone: ClassVar[bool] = False  # its solver handles a tone curve itself
    ignores_offset: ClassVar[bool] = False  # a constant added to the picture costs nothing

    def terms(self, data: Measurement, weight: Any, b: Tensor) -> list[Any]:
        """The proxes that make up the prior, for the values or the tile `b`."""
        raise NotImplementedError

    def automatic_weight(self, data: Measurement) -> Tensor | None:
        """The default weight `(N,)`, or None for a prior that has no weight."""
        return data.noise.weight(data.physics.tv_weight(data), data)

    def margin(self, physics: Physics) -> Margin | None:
        """The unmeasured pixels that it needs between opposite edges, or None.

        Without a blur, Neumann borders need none.
        """
        return Margin() if physics.blurs and not physics.wraps else None

    def options(self, data: Measurement) -> dict[str, Any]:
        """The default solver options for this prior."""
        return {"rtol": data.physics.rtol(data)} if leaves_tolerance(data) else {}

    def solver(self, data: Measurement, weight: Any) -> Solver:
        """The function that restores the values of `data`, or any tile of them."""
        physics, margin = data.physics, self.margin(data.physics)
        options = self.options(data) | dict(data.requested.options)
        fidelity, constraints = (
            data.noise.fidelity(data, margin is not None),
            physics.constraints(data),
        )
        margin = margin and camera_of(data, "A margin").predicting(margin, data)

        def solve(b: Tensor, mask: Tensor | None) -> Restored:
            operator, priors = physics.operator(b, mask, margin), self.terms(data, weight, b)
            layer = InnerReconstruction(
                operator, priors + constraints, fidelity=fidelity, **options
            )
            solution = layer.solve(b, physics.start)
            # A constraint's own copy of the image meets it exactly.
            x = own_copy(layer, solution, constraints[0]) if constraints else solution.s
            return Restored(physics.picture(x, b), solution, lambda: operator(x))

        return solve


def leaves_tolerance(data: Measurement) -> bool:
    return not data.requested.options.keys() & {"tol", "rtol"}


def require_pictures(data: Measurement) -> None:
    if not data.physics.measures_pictures:
        raise ValueError('This prior is for pictures; use "tv", "tgv", "wavelet", or proxes.')
