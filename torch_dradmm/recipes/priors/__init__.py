"""The table of priors, which all recipes and the command share."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from ..._checks import require_choice
from ...learned.convex import FilterBank
from ...prox import Prox
from .base import Prior
from .classical import GeneralisedVariation, Smooth, TotalVariation, Wavelets
from .own import PlugAndPlay, Proxes
from .trained import Convex, Learned


def _from_file(path: Path, like: Tensor) -> Prior:
    from ...learned.weights import load_model

    model = load_model(path, like.real.dtype, like.device)
    return Convex(model) if isinstance(model, FilterBank) else Learned(model)


def _shipped(name: str, like: Tensor) -> Prior:
    from ...learned.weights import shipped_path

    return _from_file(shipped_path(name), like)


# (a tensor with the precision and device of the data) ↦ the prior
PRIORS: dict[str, Callable[[Tensor], Prior]] = {
    "tv": lambda _: TotalVariation(),
    "tgv": lambda _: GeneralisedVariation(),
    "wavelet": lambda _: Wavelets(),
    "smooth": lambda _: Smooth(),
    "convex": partial(_shipped, "convex"),
    "learned": partial(_shipped, "learned"),
}


def as_prior(prior: Any, like: Tensor) -> Prior:
    """The object behind a recipe's `prior=`."""
    if isinstance(prior, Prox | list | tuple):
        return Proxes([prior] if isinstance(prior, Prox) else list(prior))
    if isinstance(prior, os.PathLike) or (
        isinstance(prior, str) and prior.endswith(".safetensors")
    ):
        return _from_file(Path(prior), like)
    if callable(prior):
        return PlugAndPlay(prior)
    require_choice(prior, "prior, unless it is a prox, denoiser or weight file,", PRIORS)
    return PRIORS[prior](like)
