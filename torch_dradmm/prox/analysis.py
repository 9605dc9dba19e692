"""Priors of the form h(Lx), which `Reconstruction` splits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._checks import require_choice
from .._tensors import centred
from ..ops.adapters import as_operator
from ..ops.gradient import Gradient
from ..ops.linear_map import compose
from ..ops.space import Space
from ..ops.wavelet import Wavelet
from .base import Declared, Weight, as_prox
from .function import Function, Term, after
from .shrinkage import shrinkage

_GROUP_AXES = {"isotropic": (2,), "anisotropic": (), "coupled": (1, 2)}


class TV(Declared):
    """Total variation, Σ weight · ‖∇x‖, of `(N, C, *spatial)`. It is a prior for `Reconstruction`.

    Args:
        weight: A number, `(N,)`, or a map that broadcasts against the image. With one more axis,
            `(N, C, directions, *spatial)`, it weighs each direction within the norm: Σ ‖weight ·
            ∇x‖.
        kind: `"isotropic"` (the ℓ2 norm at each pixel), `"anisotropic"` (the ℓ1 norm) or
            `"coupled"` (one ℓ2 norm over all channels, so that their edges coincide).
        boundary: `"periodic"` or `"neumann"`, as in `ops.Gradient`.
        spacing: The distance between samples along each axis.
        ndim: The number of last axes that are spatial; by default all after the channels.

    >>> denoiser = dr.Reconstruction(dr.ops.Identity(), dr.prox.TV(0.1))
    >>> denoiser(torch.rand(2, 3, 16, 16)).shape
    torch.Size([2, 3, 16, 16])
    """

    def __init__(
        self,
        weight: Weight = 1.0,
        kind: str = "isotropic",
        *,
        boundary: str = "periodic",
        spacing: Sequence[float] | None = None,
        ndim: int | None = None,
    ) -> None:
        super().__init__()
        require_choice(kind, "kind", _GROUP_AXES)
        self._store_weight(weight)
        self.kind, self.gradient = kind, Gradient(ndim, boundary, spacing)

    def _delta(self, space: Space) -> Tensor | None:
        return None

    def _terms(self, space: Space) -> list[Term]:
        if self.kind == "coupled" and space.ndim < 3:
            raise ValueError("Coupled TV needs channels; pass signals as (N, C, n).")
        gradient, axes = self.gradient._bind(space), _GROUP_AXES[self.kind]
        if space.context.given(self, "weight").ndim > space.ndim:
            weight = gradient.codomain.weight(self)
        else:
            weight = space.weight(self).unsqueeze(2)
        return [Term(gradient, shrinkage(gradient.codomain, weight, axes, self._delta(space)))]


class HuberTV(TV):
    """Smoothed total variation, Σ weight · h(‖∇x‖), of `(N, C, *spatial)`.

    h(t) is t²/(2·delta) up to `delta`, and t − delta/2 beyond. Unlike `TV` it leaves no staircases.

    Args:
        weight: As in `TV`.
        kind: As in `TV`.
        delta: The gradient below which the prior is quadratic: a number, `(N,)` or a map.
        **gradient: `boundary`, `spacing` and `ndim`, as in `TV`.

    >>> prior = dr.prox.HuberTV(0.1, delta=0.01)
    >>> dr.Reconstruction(dr.ops.Identity(), prior)(torch.rand(1, 1, 8)).shape
    torch.Size([1, 1, 8])
    """

    def __init__(
        self, weight: Weight = 1.0, kind: str = "isotropic", *, delta: Weight, **gradient: Any
    ) -> None:
        super().__init__(weight, kind, **gradient)
        self._store_weight(delta, "delta")

    def _delta(self, space: Space) -> Tensor:
        return space.weight(self, "delta").unsqueeze(2)


class Analysis(Declared):
    """The prior h(Lx) on `(N, ...)`, for any linear operator L and any function h with a prox.

    Args:
        operator: L, as anything that `ops.as_operator` takes.
        function: h, as a prox.

    >>> sparse_dct = dr.prox.Analysis(dr.ops.DCT(), dr.prox.L1(0.1))
    >>> dr.Reconstruction(dr.ops.Identity(), sparse_dct)(torch.rand(1, 1, 8, 8)).shape
    torch.Size([1, 1, 8, 8])
    """

    def __init__(self, operator: Any, function: Any) -> None:
        super().__init__()
        self.operator, self.function = as_operator(operator), as_prox(function)

    def _terms(self, space: Space) -> list[Term]:
        inner = self.operator._bind(space)
        terms = self.function._terms(inner.codomain)
        return [Term(compose(term.map, inner), term.function) for term in terms]


class WaveletL1(Declared):
    """Σ weight · |Wx| over the detail bands of an orthogonal wavelet transform of `(N, C,
    *spatial)`.

    Args:
        weight: A number, `(N,)`, or a map that broadcasts against the coefficients.
        wavelet: `"haar"`, or `"db1"` to `"db10"`.
        levels: The number of scales.

    >>> dr.prox.WaveletL1(10.0, "haar", levels=1)(torch.tensor([[[1.0, 3.0]]]), step=1.0)
    tensor([[[2.0000, 2.0000]]])
    """

    def __init__(self, weight: Weight = 1.0, wavelet: str = "db4", levels: int = 4) -> None:
        super().__init__()
        self._store_weight(weight)
        self.transform = Wavelet(wavelet, levels)

    def _bind(self, space: Space) -> Function:
        details = space.like((1, *space.shape[1:]), space.real).zeros() + 1
        details[self.transform._corner(space, self.transform.levels)].zero_()
        transform, l1 = self.transform._bind(space), shrinkage(space, space.weight(self) * details)

        def prox(v: Tensor, step: Tensor) -> Tensor:
            assert l1.prox is not None
            return transform.transposed(l1.prox(transform(v), step))

        value = after(l1.value, transform)
        return Function(prox, slope=l1.slope, has_kink=True, value=value, deviation=centred)
