"""Norms and their relatives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._autograd import last_derivative
from .._checks import as_tensor, store
from .._tensors import magnitude_squared, ratio, sample_mean, sample_sum
from ..ops.space import Space
from .base import Declared, Weight
from .formulas import ClampedQuadratic, Formula
from .function import Function
from .shrinkage import shrinkage


class L1(Declared):
    """The ℓ1 norm, Σ weight · |x|, on `(N, ...)`. Its prox is the soft threshold.

    Args:
        weight: A number, `(N,)`, or a tensor that broadcasts against x.

    >>> dr.prox.L1(1.0)(torch.tensor([[3.0, -0.5]]), step=1.0)
    tensor([[2., 0.]])
    """

    def __init__(self, weight: Weight = 1.0) -> None:
        super().__init__()
        self._store_weight(weight)

    def _bind(self, space: Space) -> Function:
        return shrinkage(space, space.weight(self))


class L21(Declared):
    """The sum of the ℓ2 norms of groups, Σ weight · ‖group‖₂, on `(N, ...)`.

    Args:
        weight: A number, `(N,)`, or a tensor that broadcasts against x.
        dim: The axes along which a group runs. The default is axis 2, which holds the directions of
            a `Gradient`, or axis 1 of `(N, n)`.

    >>> dr.prox.L21(2.5)(torch.tensor([[3.0, 4.0]]), step=1.0)
    tensor([[1.5000, 2.0000]])
    """

    def __init__(self, weight: Weight = 1.0, dim: int | Sequence[int] | None = None) -> None:
        super().__init__()
        self._store_weight(weight)
        self.dim = (dim,) if isinstance(dim, int) else dim

    def _bind(self, space: Space) -> Function:
        axes = (min(2, space.ndim - 1),) if self.dim is None else self.dim
        if any(not 0 < abs(axis) < space.ndim for axis in axes):
            raise ValueError(
                f"dim={self.dim} must name axes of {space.shape} other than the batch."
            )
        return shrinkage(space, space.weight(self), tuple(axis % space.ndim for axis in axes))


class Huber(Declared):
    """Huber's loss, Σ weight · h(x), on `(N, ...)`: h is x²/(2·delta) up to `delta`, then |x| −
    delta/2.

    Args:
        weight: A number, `(N,)`, or a tensor that broadcasts against x.
        delta: The size at which the loss turns from quadratic to linear, shaped like `weight`.

    >>> dr.prox.Huber(1.0, delta=1.0)(torch.tensor([[1.0, 5.0]]), step=1.0)
    tensor([[0.5000, 4.0000]])
    """

    def __init__(self, weight: Weight = 1.0, *, delta: Weight) -> None:
        super().__init__()
        self._store_weight(weight)
        self._store_weight(delta, "delta")

    def _bind(self, space: Space) -> Function:
        return shrinkage(space, space.weight(self), delta=space.weight(self, "delta"))


class ElasticNet(Declared):
    """Zou and Hastie's elastic net, Σ weight · |x| + ridge · |x|² / 2, on `(N, ...)`.

    Args:
        weight: The factor on the ℓ1 norm: a number, `(N,)`, or a tensor that broadcasts against x.
        ridge: The factor on the squares, shaped like `weight`.

    >>> dr.prox.ElasticNet(1.0, ridge=1.0)(torch.tensor([[3.0]]), step=1.0)
    tensor([[1.]])
    """

    def __init__(self, weight: Weight = 1.0, ridge: Weight = 1.0) -> None:
        super().__init__()
        self._store_weight(weight)
        self._store_weight(ridge, "ridge")

    def _bind(self, space: Space) -> Function:
        weight, ridge = space.weight(self), space.weight(self, "ridge")
        l1 = shrinkage(space, weight)

        def prox(v: Tensor, step: Tensor) -> Tensor:
            assert l1.prox is not None
            return l1.prox(v, step) / (1 + step * ridge)

        def value(x: Tensor) -> Tensor:
            assert l1.value is not None
            return l1.value(x) + sample_sum(ridge * magnitude_squared(x)) / 2

        def formula() -> Formula | None:
            """The closed form, which exists only if the ℓ1 weight is zero."""
            if not space.is_known_zero(weight):
                return None
            return ClampedQuadratic(
                space.full(0), space.full(-math.inf), space.full(math.inf), 1 / ridge
            )

        curvature = sample_mean(ridge.detach())
        return replace(l1, prox=prox, value=value, curvature=curvature, formula=formula)


class GroupL1(Declared):
    """The group lasso, Σ weight · ‖x_g‖₂ over groups g of the last axis of `(N, ..., n)`.

    Args:
        weight: A number, `(N,)`, or a tensor with one value for each group on its last axis.
        groups: `(n,)`: the number of each entry's group.

    >>> dr.prox.GroupL1(2.5, groups=[0, 0, 1])(torch.tensor([[3.0, 4.0, 1.0]]), step=1.0)
    tensor([[1.5000, 2.0000, 0.0000]])
    """

    groups: Tensor

    def __init__(self, weight: Weight = 1.0, *, groups: Tensor | ArrayLike) -> None:
        super().__init__()
        self._store_weight(weight)
        labels = as_tensor(groups)
        if labels.ndim != 1 or labels.is_floating_point() or (labels < 0).any():
            raise ValueError("groups must give each entry the number of its group: 0, 1, 2, ...")
        self.count = int(store(self, "groups", labels.long()).max()) + 1

    def _bind(self, space: Space) -> Function:
        if len(self.groups) != space.shape[-1]:
            raise ValueError(
                f"groups has {len(self.groups)} entries but the input has shape {space.shape}; "
                "give one for each entry of the last axis."
            )
        totals = space.like((*space.shape[:-1], self.count), space.real)
        weight, groups = totals.weight(self), self.groups.to(space.device)
        tiny = totals.zeros() + torch.finfo(space.real).tiny

        def norms(x: Tensor) -> Tensor:
            return tiny.index_add(-1, groups, magnitude_squared(x)).sqrt()

        def prox(v: Tensor, step: Tensor) -> Tensor:
            bound = weight * step
            factor = 1 - bound / torch.maximum(norms(v), bound)
            return v * factor.index_select(-1, groups)

        slope = sample_mean(weight.detach()) * (self.count / len(groups)) ** 0.5
        return Function(prox, slope=slope, value=lambda x: sample_sum(weight * norms(x)))


class NuclearNorm(Declared):
    """The nuclear norm, weight · Σ σᵢ, of the matrices on the last two axes of `(N, ..., m, n)`.

    Its prox thresholds the singular values σᵢ, which favours a low rank.

    Args:
        weight: A number, or `(N,)`.

    >>> dr.prox.NuclearNorm(1.0)(torch.diag(torch.tensor([3.0, 0.5]))[None], step=1.0)
    tensor([[[2., 0.],
             [0., 0.]]])
    """

    def __init__(self, weight: Weight = 1.0) -> None:
        super().__init__()
        self._store_weight(weight)

    def _bind(self, space: Space) -> Function:
        weight = space.weight(self)
        if space.ndim < 3 or weight.shape[-2:] != (1, 1):
            raise ValueError("NuclearNorm takes matrices (N, ..., m, n), with one weight for each.")
        slope = sample_mean(weight.detach()) / max(space.shape[-2:]) ** 0.5

        def value(x: Tensor) -> Tensor:
            return sample_sum(weight[..., 0] * torch.linalg.svdvals(x.nan_to_num()))

        def prox(v: Tensor, step: Tensor) -> Tensor:
            function = _Threshold if torch.compiler.is_compiling() else _ThresholdWithTangent
            return function.apply(v, weight * step)[0]

        return Function(prox, slope=slope, value=value)


class _Threshold(torch.autograd.Function):
    """Singular value thresholding. Autograd's own gradient of the SVD is infinite at ties."""

    @staticmethod
    def forward(v: Tensor, bound: Tensor) -> tuple[Tensor, ...]:
        left, values, right = torch.linalg.svd(v, full_matrices=False)
        return (left * (values[..., None, :] - bound).relu()) @ right, left, values, right

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*inputs, *output[1:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, *_: Tensor) -> tuple[Tensor, ...]:
        v, bound, *factors = ctx.saved_tensors
        message = "NuclearNorm has no second derivative."
        found = _Threshold._derivative(gradient, bound, *factors)
        return tuple(last_derivative(x, (v, bound), message) for x in found)

    @staticmethod
    def _derivative(
        gradient: Tensor, bound: Tensor, left: Tensor, values: Tensor, right: Tensor
    ) -> tuple[Tensor, Tensor]:
        row = values[..., None, :]
        kept, active = (row - bound).relu(), (row > bound).to(values.dtype)
        # The divided differences of the threshold; they are 1 where both values pass it.
        slopes = ratio((kept - kept.mT).abs(), (row - row.mT).abs())
        slopes = torch.maximum(slopes, active * active.mT).clamp(max=1)
        means, gains = ratio(kept + kept.mT, row + row.mT), ratio(kept, row)
        rows, columns = left.mH @ gradient, gradient @ right.mH
        core = rows @ right.mH
        inside = slopes * (core + core.mH) / 2 + means * (core - core.mH) / 2
        result = left @ (inside @ right + gains.mT * (rows - core @ right))
        result = result + ((columns - left @ core) * gains) @ right
        trace = (core.diagonal(0, -2, -1).real[..., None, :] * active).sum(-1, keepdim=True)
        return result, -trace.sum_to_size(bound.shape)


class _ThresholdWithTangent(_Threshold):
    """`_Threshold` with forward-mode derivatives.

    It is separate since torch's compiler refuses a `jvp`.
    """

    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: tuple[Tensor, ...]) -> None:
        _Threshold.setup_context(ctx, inputs, output)
        ctx.save_for_forward(*inputs, *output[1:])

    @staticmethod
    def jvp(ctx: Any, of_v: Tensor, of_bound: Tensor) -> tuple[Tensor | None, ...]:
        _, bound, left, values, right = ctx.saved_tensors
        change = _Threshold._derivative(of_v, bound, left, values, right)[0]  # it is self-adjoint
        return change - of_bound * (left * (values[..., None, :] > bound)) @ right, None, None, None
