"""DeepInverse's priors as proxes. That library is never imported here."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._held import held
from ..ops.physics import deepinverse_class
from ..ops.space import Space
from .analysis import TV
from .base import Declared, Prox, Weight, as_prox, checked_output
from .denoiser import Denoiser
from .function import Function
from .norms import L1

_EXACT = ("Tikhonov", "L12Prior", "ZeroPrior")  # convex, with a prox in closed form


def as_prior(source: Any, weight: Weight | None = None) -> Prox:
    """Make a prox of a DeepInverse prior g, for the function weight · g(x) on `(N, ...)`.

    TV and ℓ1 become this library's own, which need no inner loop. Any other prior must have its own
    `prox`, and its result is uncertified unless that prox is known to be exact. A layer converts
    priors itself, with the default weight.

    Args:
        source: The prior. A prox is returned unchanged.
        weight: DeepInverse's λ, by default 1. For `PnP` it is the weight of `Denoiser`.

    >>> dr.prox.as_prior(dr.prox.L1(0.5))
    L1(weight=0.5)
    """
    if not hasattr(source, "explicit_prior"):
        if weight is not None:
            raise TypeError(
                "weight is for a DeepInverse prior; give a prox its own when you build it."
            )
        return as_prox(source)
    name, given = deepinverse_class(source), () if weight is None else (weight,)
    if name == "PnP":
        return Denoiser(source.denoiser, *given)
    if name in ("TVPrior", "TVL1Prior"):
        kind = "isotropic" if name == "TVPrior" else "anisotropic"
        return TV(*given, kind=kind, boundary="neumann")  # type: ignore[misc]
    if name == "L1Prior":
        return L1(*given)
    if type(source).prox.__qualname__ == "Potential.prox":
        raise TypeError(
            f"DeepInverse's {type(source).__name__} has only a gradient, and no prox of its own. "
            "Give it one, or pass its denoiser as prox.Denoiser(denoiser)."
        )
    return _Potential(source, *given)


class _Potential(Declared):
    samplewise = False

    def __init__(self, prior: Any, weight: Weight = 1.0) -> None:
        super().__init__()
        self._store_weight(weight)
        self.prior, self._certified = prior, deepinverse_class(prior) in _EXACT

    def _bind(self, space: Space) -> Function:
        weight, own = space.weight(self), held(self, self.prior.prox)
        if weight[0].numel() != 1:
            raise ValueError("A DeepInverse prior's weight is a number, or one for each sample.")
        # Its wavelet prox scales the weight by a threshold that its value does not have.
        is_wavelet = deepinverse_class(self.prior) == "WaveletPrior"

        def prox(v: Tensor, step: Tensor) -> Tensor:
            gamma = (weight * step).expand(len(v), *weight.shape[1:])
            result = own(v, ths=1.0, gamma=gamma.flatten()) if is_wavelet else own(v, gamma=gamma)
            return checked_output(self.prior, result, v)

        if not self._certified:
            return Function(prox, certified=False)
        return Function(prox, value=lambda x: weight.flatten() * self.prior.fn(x))
