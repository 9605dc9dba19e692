"""Any denoiser in the place of a prox."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from .._checks import require_choice
from .._held import held
from ..ops.space import HALF_PRECISION, Space
from .base import Declared, Weight, checked_output
from .function import Function


class Denoiser(Declared):
    """A plug-and-play prior: `denoiser(v, sigma)` or `denoiser(v)` on batches `(N, C, *spatial)`.

    `sigma`, of shape `(N,)`, is √(weight / β): the noise that a prox would remove. So β sets the
    strength and is not adapted. A denoiser is in general no prox. The solution then has
    `certified=False`, and its residual only measures the distance from a fixed point.

    Args:
        denoiser: A function or module, or a list with one for each of `unroll` steps.
        weight: A number, or `(N,)`.
        complex: With `"channels"`, a complex image `(N, C, *spatial)` reaches the denoiser as a
            real `(N, 2C, *spatial)`: its real parts, and then its imaginary parts.

    >>> prior = dr.prox.Denoiser(torch.nn.AvgPool2d(3, stride=1, padding=1))
    >>> layer = dr.Reconstruction(dr.ops.Identity(), prior, unroll=5)
    >>> layer.solve(torch.rand(1, 1, 8, 8)).certified
    False
    """

    samplewise = _certified = False
    complex: str | None = None

    def __init__(
        self,
        denoiser: Callable[..., Tensor] | Sequence[Callable[..., Tensor]] | nn.ModuleList,
        weight: Weight = 1e-3,
        *,
        complex: Literal["channels"] | None = None,
    ) -> None:
        super().__init__()
        if complex is not None:
            require_choice(complex, "complex, unless it is None,", ("channels",))
        self._store_weight(weight)
        self.complex = complex
        self.denoiser: Any = denoiser
        if isinstance(denoiser, tuple | list | nn.ModuleList):
            if len(denoiser) == 0:
                raise ValueError("The list of denoisers is empty; give one for each step.")
            self.denoiser = nn.ModuleList(map(_as_module, denoiser))
            self.takes_sigma: Any = [_takes_sigma(each) for each in denoiser]
        else:
            self.takes_sigma = _takes_sigma(denoiser)

    def _bind(self, space: Space) -> Function:
        weight, autocast = space.weight(self), space.context.autocast
        if weight[0].numel() != 1:
            raise ValueError("A Denoiser's weight is a number, or one for each sample.")
        as_channels = self.complex == "channels" and space.dtype.is_complex

        def denoise(network: Any, takes_sigma: bool, v: Tensor, step: Tensor) -> Tensor:
            given = torch.cat([v.real, v.imag], 1) if as_channels else v
            sigma = [(weight * step).sqrt().flatten().expand(v.shape[0])] if takes_sigma else []
            with torch.autocast(v.device.type, autocast, enabled=autocast is not None):
                result = network(given, *sigma)
            if isinstance(result, Tensor) and result.dtype in HALF_PRECISION:
                result = result.to(given.dtype)
            result = checked_output(self, result, given)
            return torch.complex(*result.chunk(2, 1)) if as_channels else result

        call = held(self, denoise)
        if not isinstance(self.denoiser, nn.ModuleList):
            return Function(partial(call, self.denoiser, self.takes_sigma), certified=False)
        steps = [partial(call, *pair) for pair in zip(self.denoiser, self.takes_sigma, strict=True)]
        return Function(steps[-1], certified=False, per_step=steps)


class _Plain(nn.Module):
    """Wraps a function as a module, so that it can be in a `ModuleList`."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, *arguments: Tensor) -> Tensor:
        return self.function(*arguments)


def _as_module(denoiser: Callable[..., Tensor]) -> nn.Module:
    return denoiser if isinstance(denoiser, nn.Module) else _Plain(denoiser)


def _takes_sigma(denoiser: Any) -> bool:
    if not callable(denoiser):
        raise TypeError(
            f"A denoiser must be a function or a module, not {type(denoiser).__name__}."
        )
    function = denoiser.forward if isinstance(denoiser, nn.Module) else denoiser
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # a built-in function
        return False
    named = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if len(named) < 2:
        return False
    return (
        named[1].name == "sigma" or named[1].default is None or named[1].default is named[1].empty
    )
