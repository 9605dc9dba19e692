"""A convex function bound to one space, with what it declares about itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from .._tensors import (
    Memo,
    dot,
    magnitude_squared,
    new_memo,
    per_sample,
    ratio,
    sample_sum,
    squared_norm,
)
from ..ops.gram import Gram
from ..ops.linear_map import LinearMap
from .formulas import Formula

# (v, step) ↦ argmin h(x) + ‖x − v‖² / (2·step), where `step` has one value for each sample and
# broadcasts against `v`
ProxMap = Callable[[Tensor, Tensor], Tensor]
TensorMap = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class SquaredError:
    """The function ½ Σ weight · |Ax − data|²."""

    map: LinearMap
    data: Tensor
    weight: Tensor
    _pull: Memo[Tensor] = field(default_factory=new_memo, init=False)
    _back_projection: Memo[Tensor] = field(default_factory=new_memo, init=False)
    _normal: Memo[TensorMap] = field(default_factory=new_memo, init=False)
    _energy: Memo[Tensor] = field(default_factory=new_memo, init=False)
    _gram: Memo[Gram | None] = field(default_factory=new_memo, init=False)

    def gram(self) -> Gram | None:
        """The structure of the Hessian."""
        even = self.weight[0].numel() == 1
        weight = Gram("scalar", self.weight.flatten()) if even else Gram("pixel", self.weight)
        return self._gram(lambda: self.map.gram(weight))

    def value(self, x: Tensor) -> Tensor:
        return sample_sum(self.weight * magnitude_squared(self.map(x) - self.data)) / 2

    def prepare(self) -> None:
        """Fill the caches of `hessian` and `gradient` now, since a compiled checkpoint cannot."""
        if (normal := self.map.normal) is not None:
            self._normal(lambda: normal(self.weight))
            self._energy(self._energy_of_data)

    def hessian(self, x: Tensor) -> Tensor:
        if (normal := self.map.normal) is None:
            return self.map.transposed(self.weight * self.map(x))
        return self._normal(lambda: normal(self.weight))(x)

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient at `x`, and the weighted squared norm of what A* was applied to.

        The gradient's rounding error is in proportion to the root of that, `(N,)`.
        """
        if self.map.normal is not None:
            return self.hessian(x) - self.pull(), self._energy(self._energy_of_data)
        misfit = self.map(x) - self.data
        weighted = self.weight * misfit
        return self.map.transposed(weighted), dot(weighted.detach(), misfit.detach())

    def _energy_of_data(self) -> Tensor:
        power = self.weight.detach() * magnitude_squared(self.data.detach())
        return sample_sum(power.expand(self.map.codomain.shape))

    def pull(self) -> Tensor:
        """The negative gradient at zero."""
        shape = self.map.codomain.shape
        return self._pull(lambda: self.map.transposed((self.weight * self.data).expand(shape)))

    def back_projection(self) -> Tensor:
        """The multiple of A*b that fits best."""
        return self._back_projection(self._best_multiple)

    def _best_multiple(self) -> Tensor:
        pull = self.pull()
        if self.map.normal is None:
            curvature = sample_sum(self.weight * magnitude_squared(self.map(pull)))
        else:
            curvature = dot(pull, self.hessian(pull))
        return pull * per_sample(ratio(squared_norm(pull), curvature), pull.ndim)


@dataclass(frozen=True, eq=False)
class Function:
    """A function h, known by its prox or as a quadratic. With neither it is zero."""

    prox: ProxMap | None = None
    quadratic: SquaredError | None = None
    slope: Tensor | None = None  # the typical size of an entry of a subgradient, (N,)
    curvature: Tensor | None = None  # the typical second derivative, (N,)
    nearly_quadratic: bool = False  # `curvature` holds at most entries
    has_kink: bool = False  # h is a norm, whose prox sets entries to exactly zero
    certified: bool = True  # `prox` really is the prox of a convex function
    per_step: Sequence[ProxMap] = ()  # in an unrolled solver, what replaces `prox` at each step
    value: TensorMap | None = None  # h(x), (N,); None for a constraint, or if it is unknown
    signed: bool = False  # `value` may be negative, as no other function's is
    constraint: bool = False  # h is zero on a set, and infinite elsewhere
    deviation: TensorMap | None = None  # x minus the point from which h measures, if that is not 0
    unseen: TensorMap | None = None  # x at the entries that h ignores, and zero elsewhere
    slack: TensorMap | None = None  # if h has a limited domain: how far within it each entry is
    separable: bool = False  # `prox` also takes a step for each entry
    # Its block starts at the data and not at zero, if the fidelity has a block too.
    starts_at_data: bool = False
    formula: Callable[[], Formula | None] = lambda: None  # built only if a kernel can use it
    formula_measures: bool = False  # `value`, `deviation` and `unseen` all follow from `formula`

    @property
    def opaque(self) -> bool:
        """Whether only the prox is known, and not the value."""
        return self.prox is not None and self.value is None and not self.constraint

    @property
    def bounds_misfit(self) -> bool:
        """Whether it is a constraint that keeps all of x near some data, as a ball does."""
        return self.constraint and self.deviation is not None and self.unseen is None

    @property
    def may_be_negative(self) -> bool:
        """Whether the value may be negative.

        It then cannot measure the problem's size, and may be unbounded.
        """
        return self.signed or self.opaque


@dataclass(frozen=True, eq=False)
class Term:
    """The function x ↦ h(Lx)."""

    map: LinearMap
    function: Function


def after(outer: TensorMap | None, inner: TensorMap) -> TensorMap | None:
    """The map x ↦ outer(inner(x)), if there is an `outer`."""
    return None if outer is None else lambda x: outer(inner(x))
