"""The shape, dtype and device of a batch, and how a module's tensors are fitted to it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import require, require_finite
from .._precision import has_float64

_REAL = {
    torch.float32: torch.float32,
    torch.float64: torch.float64,
    torch.complex64: torch.float32,
    torch.complex128: torch.float64,
}
HALF_PRECISION = (torch.float16, torch.bfloat16)
# (a module, the name of one of its tensors, what replaces that in one call)
Override = tuple[nn.Module, str, Tensor]


@dataclass(frozen=True, eq=False)
class Context:
    """The settings of one call, shared by all the operators and functions that it binds."""

    batch: int
    samples: Tensor | None = None  # the rows of the batch being solved; None for all
    wait: bool = True  # the host may wait for the device
    autocast: torch.dtype | None = None  # the caller's setting, which only networks follow
    overrides: Sequence[Override] = ()  # tensors given for this call only
    cache: dict[Any, Any] = field(default_factory=dict)  # factorisations shared by all rows

    def given(self, owner: nn.Module, name: str) -> Tensor:
        """A module's tensor, or the one that replaces it in this call."""
        for module, key, replacement in self.overrides:
            if module is owner and key == name:
                return replacement
        return getattr(owner, name)


@dataclass(frozen=True, eq=False)
class Space:
    """A batch of tensors `(N, ...)` that an operator or a function acts on."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    context: Context

    @staticmethod
    def of(x: Tensor, context: Context | None = None, name: str = "The input") -> Space:
        """The space of `x`, or of the rows of it that `context` selects."""
        if not isinstance(x, Tensor):
            raise TypeError(
                f"{name} must be a tensor, not {type(x).__name__}; use torch.as_tensor."
            )
        if x.dtype not in _REAL:
            raise ValueError(
                f"{name} has dtype {x.dtype}; convert it to float32, float64 or a complex dtype."
            )
        if x.ndim < 2:
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}, but dimension 0 is the batch; "
                "add one with x[None]."
            )
        context = context or Context(x.shape[0])
        rows = context.batch if context.samples is None else len(context.samples)
        return Space((rows, *x.shape[1:]), x.dtype, x.device, context)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of entries of one sample."""
        return math.prod(self.shape[1:])

    @property
    def real(self) -> torch.dtype:
        return _REAL[self.dtype]

    @property
    def complex(self) -> torch.dtype:
        return torch.complex64 if self.real == torch.float32 else torch.complex128

    def like(self, shape: Sequence[int] | None = None, dtype: torch.dtype | None = None) -> Space:
        """This space with another shape or dtype."""
        shape = self.shape if shape is None else tuple(shape)
        return Space(shape, dtype or self.dtype, self.device, self.context)

    def spatial(self, ndim: int | None, owner: object) -> tuple[int, ...]:
        """The sizes of the last `ndim` axes, by default of all that follow the channels."""
        most = max(self.ndim - 2, 1)
        if ndim is not None and not 1 <= ndim <= most:
            raise ValueError(
                f"{type(owner).__name__} acts on {ndim} axes, but the input has shape "
                f"{self.shape}; pass (N, C, *spatial), adding axes with x[None, None] if needed."
            )
        return self.shape[-(ndim or most) :]

    def zeros(self) -> Tensor:
        return torch.zeros(self.shape, dtype=self.dtype, device=self.device)

    def empty(self) -> Tensor:
        return torch.empty(self.shape, dtype=self.dtype, device=self.device)

    def is_known_zero(self, tensor: Tensor) -> bool:
        """Whether `tensor` is all zero; False if the host would have to wait, and must not."""
        return (self.context.wait or self.device.type == "cpu") and not tensor.any()

    def full(self, value: float) -> Tensor:
        """One real value for all samples, `(1,)`, made on the device."""
        return torch.full((1,), value, dtype=self.real, device=self.device)

    def probe(self, seed: int = 0) -> Tensor:
        """Pseudo-random values, the same for each sample, that leave torch's generator alone."""
        if has_float64(self.device):
            index = torch.arange(self.size, dtype=torch.float64, device=self.device) + 1
            values = torch.frac(torch.sin(index * (12.9898 + seed)) * 43758.5453).to(self.real)
        else:
            generator = torch.Generator().manual_seed(seed)
            values = (2 * torch.rand(self.size, generator=generator) - 1).to(self.device)
        if self.dtype.is_complex:
            values = torch.complex(values, values.flip(0).roll(1))
        return values.reshape(self.shape[1:]).expand(self.shape).contiguous()

    def adopt(self, tensor: Tensor, name: str) -> Tensor:
        """Check the device and precision of `tensor`. Scalars, integers and booleans convert."""
        if tensor.ndim == 0 and tensor.device != self.device and not tensor.requires_grad:
            dtype = self.complex if tensor.is_complex() else self.real
            tensor = torch.full((), tensor.item(), dtype=dtype, device=self.device)
        if tensor.device != self.device:
            raise ValueError(
                f"{name} is on device {tensor.device} but the input is on {self.device}; "
                "move one of them with .to(device)."
            )
        if tensor.is_complex() and not self.dtype.is_complex:
            raise ValueError(f"{name} is complex but the input is real; make the input complex.")
        inexact = tensor.is_floating_point() or tensor.is_complex()
        autocast = self.context.autocast is not None and tensor.dtype in HALF_PRECISION
        if tensor.ndim == 0 or autocast or not inexact:
            return tensor.to(self.dtype if tensor.is_complex() else self.real)
        if _REAL.get(tensor.dtype) != self.real:
            raise ValueError(
                f"{name} has dtype {tensor.dtype} but the input has {self.dtype}; "
                "convert one of them with .float() or .double()."
            )
        return tensor

    def fetch(self, owner: nn.Module, name: str, finite: bool = True) -> Tensor:
        """The tensor `name` of `owner`, checked and converted to this space's precision."""
        label = f"{type(owner).__name__}'s {name}"
        tensor = self.adopt(self.context.given(owner, name), label)
        if finite:
            require_finite(tensor, label, self.context.wait)
        return tensor

    def rows(self, tensor: Tensor, name: str) -> Tensor:
        """Select the rows being solved from a tensor that has one row, or one for each sample."""
        if tensor.shape[0] not in (1, self.context.batch):
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, for {len(tensor)} samples, but the batch "
                f"has {self.context.batch}; give it one row, or one for each sample."
            )
        samples = self.context.samples
        return tensor if samples is None or tensor.shape[0] == 1 else tensor[samples]

    def align(self, tensor: Tensor, name: str) -> Tensor:
        """Give `tensor` this space's number of dimensions, by torch's broadcasting rule."""
        shape = (1,) * (self.ndim - tensor.ndim) + tuple(tensor.shape)
        sizes = zip(shape[1 : self.ndim], self.shape[1:], strict=True)
        if len(shape) > self.ndim or any(own not in (1, size) for own, size in sizes):
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to "
                f"{(self.context.batch, *self.shape[1:])}; reshape one of them."
            )
        return self.rows(tensor.reshape(shape), name)

    def take(self, owner: nn.Module, name: str, finite: bool = True) -> Tensor:
        """A module's tensor, checked and ready to broadcast against this space."""
        return self.align(self.fetch(owner, name, finite), f"{type(owner).__name__}'s {name}")

    def weight(self, owner: nn.Module, name: str = "weight") -> Tensor:
        """Like `take` for a non-negative tensor, where shape `(N,)` means one for each sample."""
        tensor, label = self.fetch(owner, name), f"{type(owner).__name__}'s {name}"
        require(tensor >= 0, f"{label} must not be negative; clamp it.", self.context.wait)
        if tensor.ndim == 1 and tensor.shape[0] == self.context.batch > 1:
            if tensor.shape[0] == self.shape[-1]:
                raise ValueError(
                    f"{label} has {len(tensor)} values, which could be one for each sample or for "
                    f"each entry of the last axis; reshape it to {self.ndim} dimensions."
                )
            tensor = tensor.reshape((-1,) + (1,) * (self.ndim - 1))
        return self.align(tensor, label)
