"""A problem as its front end states it, before anything is bound."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..ops.space import HALF_PRECISION, Context, Override
from .problem import Builder
from .step import StepParameters

# The solver's own parameters of a step, with its number ↦ those to use instead
Script = Callable[[StepParameters], StepParameters]


@dataclass(frozen=True, eq=False)
class Statement:
    build: Builder
    modules: Sequence[nn.Module]  # the operators and functions
    like: Tensor  # has the device, and about the size of a sample
    batch: int
    inputs: Any  # every tensor of the call, in any nesting
    init: Any = None
    overrides: Sequence[Override] = ()
    script: Script | None = None
    reported: bool = True  # the caller sees more of the solution than its point


def full_precision(x: Any) -> Any:
    """Under autocast, half-precision inputs are solved in float32, as torch's own FFTs need."""
    half = isinstance(x, Tensor) and x.dtype in HALF_PRECISION
    return x.float() if half and torch.is_autocast_enabled(x.device.type) else x


def call_context(like: Tensor, overrides: Sequence[Override]) -> Context:
    """That of a whole batch, with the caller's autocast setting."""
    device = like.device.type
    autocast = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else None
    return Context(like.shape[0], autocast=autocast, overrides=overrides)
