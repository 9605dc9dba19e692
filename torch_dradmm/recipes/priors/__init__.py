"""The table of priors, which all recipes and the command share."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ..._checks import require_choice
from ...models.weights import (
    Model,
    Placement,
    described,
    fitted_to,
    kind_of,
    load_model,
    shipped_path,
)
from ...prox import Prox
from .base import Prior
from .classical import GeneralisedVariation, Smooth, TotalVariation, Wavelets
from .own import PlugAndPlay, Proxes
from .points import Points
from .trained import Convex, FixedFilters, Learned, Trained, Unrolled

_TRAINED: dict[tuple[int, str], Callable[[Any], Prior]] = {
    (1, "learned"): Unrolled,
    (1, "convex"): FixedFilters,
    (2, "learned"): Learned,
    (2, "convex"): Convex,
}


class PriorModule(nn.Module):
    """A module that holds a trained prior, and may stand in for its file."""

    model: Model


def of_model(model: Model) -> Prior:
    """The prior that runs a trained `model`."""
    if kind_of(model) not in _TRAINED:
        raise ValueError(f"That file holds {described(model)}; give a prior's weight file.")
    return _TRAINED[kind_of(model)](model)


def _learned(like: Tensor) -> Prior:
    model: Any = load_model(shipped_path("learned"), like)
    return Learned(model, shipped=True)


# (a tensor with the precision and device of the data) ↦ the prior
PRIORS: dict[str, Callable[[Tensor], Prior]] = {
    "tv": lambda _: TotalVariation(),
    "tgv": lambda _: GeneralisedVariation(),
    "wavelet": lambda _: Wavelets(),
    "smooth": lambda _: Smooth(),
    "points": lambda _: Points(),
    "convex": lambda like: of_model(load_model(shipped_path("convex"), like)),
    "learned": _learned,
}


def is_planar(prior: Any) -> bool:
    """Whether `prior` names a trained prior, which takes only 2-D pictures."""
    if isinstance(prior, str):
        return prior in ("learned", "convex") or prior.endswith(".safetensors")
    return isinstance(prior, os.PathLike | PriorModule | Trained)


def as_prior(prior: Any, like: Tensor) -> Prior:
    """The `Prior` that a recipe's `prior=` stands for, in the precision and on the device of
    `like`.
    """
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, Prox | list | tuple):
        return Proxes([prior] if isinstance(prior, Prox) else list(prior))
    if isinstance(prior, os.PathLike) or (
        isinstance(prior, str) and prior.endswith(".safetensors")
    ):
        return of_model(load_model(Path(prior), like))
    if isinstance(prior, PriorModule):
        return of_model(fitted_to(copy.deepcopy(prior.model), Placement.of(like)))
    if callable(prior):
        return PlugAndPlay(prior)
    require_choice(prior, "prior, unless it is a prox, denoiser or weight file,", PRIORS)
    return PRIORS[prior](like)
