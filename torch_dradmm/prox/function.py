"""A convex function bound to one space, with what it declares about itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from ..ops.gram import Gram
from ..ops.linear_map import LinearMap

# (v, step, out) ↦ argmin h(x) + ‖x − v‖² / (2·step). `step` has one value for each sample and
# broadcasts against `v`. `out` is memory that the result may use; it is never `v`.
ProxMap = Callable[[Tensor, Tensor, Tensor | None], Tensor]


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The function ½ Σ weight · |Ax − data|²."""

    map: LinearMap
    data: Tensor
    weight: Tensor

    def gram(self) -> Gram | None:
        """The structure of the Hessian."""
        if self.weight[0].numel() == 1:
            return self.map.gram(Gram("scalar", self.weight.flatten()))
        return self.map.gram(Gram("pixel", self.weight))

    def hessian(self, x: Tensor) -> Tensor:
        return self.map.transposed(self.weight * self.map(x))

    def pull(self) -> Tensor:
        """The negative gradient at zero."""
        return self.map.transposed((self.weight * self.data).expand(self.map.codomain.shape))


@dataclass(frozen=True, eq=False)
class Function:
    """A function h, known by its prox or as a quadratic. With neither it is zero."""

    prox: ProxMap | None = None
    quadratic: Quadratic | None = None
    slope: Tensor | None = None  # the typical size of an entry of a subgradient, (N,)
    curvature: Tensor | None = None  # the typical second derivative, (N,)
    nearly_quadratic: bool = False  # `curvature` holds at most entries
    certified: bool = True  # `prox` really is the prox of a convex function
    per_step: Sequence[ProxMap] = ()  # in an unrolled solver, what replaces `prox` at each step


@dataclass(frozen=True, eq=False)
class Term:
    """The function x ↦ h(Lx)."""

    map: LinearMap
    function: Function
