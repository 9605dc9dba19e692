"""What the pipeline asks of a prior."""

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
    picture: Tensor
    solution: Solution
    predicted: Callable[[], Tensor]  # what the physics would make of the result
    weight: Tensor | None = None  # if only the solve could find it


# (a measurement's values or a tile of them, their mask) ↦ the result
Solver = Callable[[Tensor, Tensor | None], Restored]


class Prior:
    """Most need only `terms`."""

    bytes_per_value: ClassVar[int] = 1200  # the peak of a float32 solve, for each value of a result
    weight_degree: ClassVar[int] = 1  # the weight grows with this power of the data's scale
    reads_tone: ClassVar[bool] = False  # its solver sees to a tone curve itself
    ignores_offset: ClassVar[bool] = False  # a constant added to the picture costs nothing
    maps_blur: ClassVar[bool] = False  # where no kernel fits, the blur map's network may stand in

    def terms(self, data: Measurement, weight: Any, b: Tensor) -> list[Any]:
        """Its proxes, on the grid of the values or the tile `b`."""
        raise NotImplementedError

    def automatic_weight(self, data: Measurement) -> Tensor | None:
        """`(N,)`, or None for a prior that has no such thing."""
        return data.noise.weight(data.physics.tv_weight(data), data)

    def margin(self, physics: Physics) -> Margin | None:
        """The unseen pixels that keep opposite edges apart; None if it needs no larger grid.

        Without a blur, Neumann borders need none.
        """
        return Margin() if physics.blurs and not physics.wraps else None

    def options(self, data: Measurement) -> dict[str, Any]:
        """Its default solver options."""
        return {"rtol": data.physics.rtol(data)} if leaves_tolerance(data) else {}

    def solver(self, data: Measurement, weight: Any) -> Solver:
        physics, margin = data.physics, self.margin(data.physics)
        options = self.options(data) | dict(data.explicit.options)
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
            solution = layer.solve(b)
            # A constraint's own copy of the image meets it exactly.
            x = own_copy(layer, solution, constraints[0]) if constraints else solution.s
            return Restored(physics.picture(x, b), solution, lambda: operator(x))

        return solve


def leaves_tolerance(data: Measurement) -> bool:
    return not data.explicit.options.keys() & {"tol", "rtol"}


def require_pictures(data: Measurement) -> None:
    if not data.physics.measures_pictures:
        raise ValueError('This prior is for pictures; use "tv", "tgv", "wavelet", or proxes.')
