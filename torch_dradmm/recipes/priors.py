"""The priors that recipes know by name."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from .._checks import require_choice
from .._tensors import per_sample
from ..ops.laplacian import Laplacian
from ..prox import TGV, TV, Analysis, ElasticNet, Prox, WaveletL1

CLASSICAL = ("tv", "tgv", "wavelet")
UNTRAINED = (*CLASSICAL, "smooth")
TRAINED = ("convex", "learned")


def classical_prior(
    name: str,
    weight: Tensor,
    like: Tensor,
    neumann: bool = False,
    spacing: Sequence[float] | None = None,
    gaps: bool = False,
) -> Prox:
    """The prior with this weight `(N,)`, for images with the channels and rank of `like`.

    `gaps` makes TGV mostly second order, which fills gaps better but restores edges worse.
    """
    require_choice(name, "prior, unless it is a prox,", CLASSICAL)
    weight, coupled = per_sample(weight, like.ndim), like.shape[1] > 1
    if name == "tv":
        boundary = "neumann" if neumann else "periodic"
        return TV(weight, "coupled" if coupled else "isotropic", boundary=boundary, spacing=spacing)
    return (
        TGV(weight, 0.6 if gaps else 2.0, coupled=coupled, spacing=spacing)
        if name == "tgv"
        else WaveletL1(weight)
    )


def smooth_priors(
    weight: Tensor, scale: Tensor, like: Tensor, spacing: Sequence[float] | None
) -> list[Prox]:
    """weight · (TV / 10 + ‖Δx‖² / (2·scale)): a thin plate that may bend sharply at edges."""
    plate = ElasticNet(0.0, ridge=per_sample(weight / scale, like.ndim))
    edges = classical_prior("tv", weight / 10, like, spacing=spacing)
    return [edges, Analysis(Laplacian(spacing), plate)]


def own_priors(prior: Any, weight: Any) -> list[Any] | None:
    """The caller's own proxes, if `prior` is one or a list of them."""
    if not isinstance(prior, Prox | list | tuple):
        return None
    if weight is not None:
        raise ValueError("A prox carries its own weight; leave out weight=.")
    return [prior] if isinstance(prior, Prox) else list(prior)


def trained_model(prior: Any, b: Tensor) -> Any:
    """The shipped model that `prior` names, or the one in that file; otherwise None."""
    if not isinstance(prior, str | os.PathLike) or prior in UNTRAINED:
        return None
    if isinstance(prior, str) and not prior.endswith(".safetensors"):
        require_choice(
            prior, "prior, unless it is a prox, denoiser or weight file,", UNTRAINED + TRAINED
        )
    from ..learned.weights import load_model, shipped_path

    if b.ndim != 4:
        raise ValueError('The trained priors are for 2-D pictures; use prior="tv" or "tgv".')
    return load_model(
        shipped_path(str(prior)) if prior in TRAINED else Path(prior), b.dtype, b.device
    )
