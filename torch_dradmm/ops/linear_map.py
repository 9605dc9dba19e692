"""A linear operator bound to one space, with its spectra and matrices ready for one solve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._tensors import Memo, is_transformed, new_memo, per_sample, ratio, squared_norm
from .gram import Basis, Gram
from .space import Space

Apply = Callable[[Tensor], Tensor]
_POWER_ITERATIONS = 40


@dataclass(frozen=True)
class Differences:
    """Forward differences along the last axes, one for each gain, stacked on axis 2."""

    gains: tuple[float, ...]
    periodic: bool  # if False, the last difference is zero


@dataclass(frozen=True, eq=False)
class LinearMap:
    """A map A between two spaces, and what it declares about itself."""

    domain: Space
    codomain: Space
    forward: Apply
    transposed: Apply
    pullback: Callable[[Gram], Gram | None] | None = None  # the structure of A*WA, given W
    scale: float | None = None  # A is this multiple of the identity
    transfer: Tensor | None = None  # A multiplies the spectrum by this
    mixing: Tensor | None = None  # A multiplies each frequency's channels by these matrices
    # Set if A only selects entries: it fills in the others with a guess.
    extend: Callable[[Tensor], Tensor] | None = None
    has_gains: bool = False  # with `extend`: it may also scale the entries that it selects
    factors: tuple[LinearMap, ...] = ()  # A is the product of these
    differences: Differences | None = None  # set if A takes finite differences
    adjoint_of: LinearMap | None = None
    as_adjoint: Callable[[], LinearMap] | None = None  # A*, if that has a structure of its own
    normal: Callable[[Tensor], Apply] | None = None  # A*WA for weights W, if quicker than its parts
    # a bound on ‖A‖², if quicker than power iteration
    norm_bound: Callable[[], Tensor] | None = None
    resolvent: Callable[[Tensor, Tensor], Tensor] | None = None  # (I + step·A*A)⁻¹v, step (N,)
    # The CG steps on A*A + βI in an unrolled step, if a few suffice.
    inner_iterations: int | None = None
    _gram: Memo[Gram | None] = field(default_factory=new_memo, init=False)
    _probed: Memo[Tensor] = field(default_factory=new_memo, init=False)

    def __call__(self, x: Tensor) -> Tensor:
        return self.forward(x)

    @property
    def selects(self) -> bool:
        """Whether the map only selects entries, and leaves their values unchanged."""
        return self.extend is not None and not self.has_gains

    def gram(self, weight: Gram | None = None) -> Gram | None:
        """The structure of A*WA, where W is `weight` or the identity; None if it has none."""
        if (pullback := self.pullback) is None:
            return None
        if weight is not None:
            return pullback(weight)
        return self._gram(lambda: pullback(Gram("scalar", self.domain.full(1.0))))

    def mean_eigenvalue(self) -> Tensor:
        """An estimate of the mean eigenvalue of A*A, for each sample."""
        gram = self.gram()
        if gram is not None:
            return gram.mean()
        return self._probed(self._gain_on_probe)

    def _gain_on_probe(self) -> Tensor:
        with torch.no_grad():
            probe = self.domain.probe()
            return squared_norm(self(probe)) / squared_norm(probe)

    def squared_norm(self) -> Tensor:
        """A bound on ‖A‖² for each sample: exact from structure, else by power iteration."""
        with torch.no_grad():
            gram = self.gram()
            if self.norm_bound is not None:
                bound = self.norm_bound()
            elif gram is None or Basis.shared([gram]) is None or gram.kind == "coupled":
                bound = 1.02 * largest_eigenvalue(lambda x: self.transposed(self(x)), self.domain)
            else:
                bound = gram.values.reshape(gram.values.shape[0], -1).amax(1)
            # Rounded to a grid, the bound is locally constant, so its gradient is exactly zero.
            return torch.exp2(torch.ceil(32 * torch.log2(bound.clamp_min(1e-30))) / 32)


def largest_eigenvalue(apply: Callable[[Tensor], Tensor], space: Space) -> Tensor:
    """A lower estimate of a semidefinite operator's largest eigenvalue, by power iteration."""
    x = space.probe() + 0.5  # imaging operators often peak at the constant image
    size = squared_norm(x).sqrt()
    for _ in range(_POWER_ITERATIONS):
        x = apply(x * per_sample(ratio(torch.ones_like(size), size), x.ndim))
        size = squared_norm(x).sqrt()
    return size


def identity(space: Space, scale: float = 1.0) -> LinearMap:
    """The map x ↦ scale · x."""

    def apply(x: Tensor) -> Tensor:
        return x if scale == 1 else x * scale

    def pullback(gram: Gram) -> Gram:
        return gram if abs(scale) == 1 else gram.times(space.full(scale**2))

    return LinearMap(space, space, apply, apply, pullback, scale=scale)


def compose(outer: LinearMap, inner: LinearMap) -> LinearMap:
    """The map x ↦ outer(inner(x))."""
    if outer.scale is not None and inner.scale is not None:
        return identity(inner.domain, outer.scale * inner.scale)
    if outer.scale == 1 or inner.scale == 1:
        return inner if outer.scale == 1 else outer

    def pullback(gram: Gram) -> Gram | None:
        if _is_laplacian(outer, inner):
            once, symbol = inner.gram(gram.diagonal("scalar", inner.domain)), inner.gram()
            return once and symbol and once.weighted(symbol.values)
        middle = outer.gram(gram)
        return None if middle is None else inner.gram(middle)

    def normal(weight: Tensor) -> Apply:
        assert outer.normal
        middle = outer.normal(weight)
        return lambda x: inner.transposed(middle(inner(x)))

    def extend(y: Tensor) -> Tensor:
        assert inner.extend
        assert outer.extend
        return inner.extend(outer.extend(y))

    return LinearMap(
        inner.domain,
        outer.codomain,
        lambda x: outer(inner(x)),
        lambda y: inner.transposed(outer.transposed(y)),
        pullback,
        extend=extend if outer.extend and inner.extend else None,
        has_gains=outer.has_gains or inner.has_gains,
        factors=(outer.factors or (outer,)) + (inner.factors or (inner,)),
        normal=normal if outer.normal else None,
    )


def _is_laplacian(outer: LinearMap, inner: LinearMap) -> bool:
    """Whether the product is ∇*∇, whose Gram operator is its own square."""
    first = outer.adjoint_of
    return (
        first is not None
        and first.differences is not None
        and first.differences == inner.differences
    )


def product(maps: Sequence[LinearMap], space: Space) -> LinearMap:
    """Compose `maps`, outermost first, starting from `space`."""
    result = identity(space)
    for outer in reversed(maps):
        result = compose(outer, result)
    return result


def behind_selection(linear: LinearMap) -> tuple[LinearMap, LinearMap]:
    """Factor A = S·K, where S collects the outer factors that only select entries."""
    factors = list(linear.factors or (linear,))
    cut = next((i for i, factor in enumerate(factors) if factor.extend is None), len(factors))
    inner = product(factors[cut:], linear.domain)
    return product(factors[:cut], inner.codomain), inner


def negated(linear: LinearMap) -> LinearMap:
    return compose(identity(linear.codomain, -1.0), linear)


class _WithAdjoint(torch.autograd.Function):
    """A linear map whose backward is its adjoint, in the style that torch calls fastest.

    It is also the style that `torch.compile` takes.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Apply, adjoint: Apply) -> Tensor:
        ctx.map, ctx.adjoint = apply, adjoint
        return apply(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return differentiable(ctx.adjoint, ctx.map)(gradient), None, None


class _Transformable(_WithAdjoint):
    """A linear map whose backward is its adjoint, in the style that `torch.func` needs."""

    @staticmethod
    def forward(x: Tensor, apply: Apply, adjoint: Apply) -> Tensor:  # type: ignore[override]
        return apply(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Apply, Apply], output: Tensor) -> None:
        _, ctx.map, ctx.adjoint = inputs

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Transformable.apply(tangent, ctx.map, ctx.adjoint)

    @staticmethod
    def vmap(_info: Any, axes: Any, x: Tensor, apply: Apply, adjoint: Apply) -> tuple[Tensor, int]:
        """Merge the mapped axis into the batch, since these maps treat all samples alike."""
        x = x.movedim(axes[0], 0)
        return _Transformable.apply(x.flatten(0, 1), apply, adjoint).unflatten(0, x.shape[:2]), 0


def differentiable(apply: Apply, adjoint: Apply) -> Apply:
    """Let autograd use `adjoint` as the gradient of a map without parameters."""

    def tracked(x: Tensor) -> Tensor:
        if is_transformed():
            return _Transformable.apply(x, apply, adjoint)
        if x.requires_grad and torch.is_grad_enabled():
            return _WithAdjoint.apply(x, apply, adjoint)
        return apply(x)

    return tracked
