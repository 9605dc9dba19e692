"""The short-time Fourier transform."""

from __future__ import annotations

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional as F

from .._checks import require, require_count, store
from .base import Structured
from .gram import Gram
from .linear_map import LinearMap
from .space import Space


class STFT(Structured):
    """The spectra of overlapping frames: `(N, ..., n)` to complex `(N, ..., bins, frames)`.

    It is a tight frame: it keeps a signal's energy, and its adjoint inverts it. For that the window
    is divided by the root of its overlapping squares, and the signal has zeros on both sides. A
    real signal has `length // 2 + 1` bins, and a complex one `length`.

    Args:
        window: The window `(length,)`, or the length of a Hann window.
        hop: The samples from one frame to the next; by default a quarter of the window.

    >>> stft, sound = dr.ops.STFT(16, hop=4), torch.randn(1, 1, 100)
    >>> stft(sound).shape, torch.allclose(stft.adjoint(stft(sound)), sound, atol=1e-5)
    (torch.Size([1, 1, 9, 28]), True)
    """

    window: Tensor | None

    def __init__(self, window: int | Tensor | ArrayLike, hop: int | None = None) -> None:
        super().__init__()
        if isinstance(window, int):
            self.length, self.window = window, None
        elif (given := store(self, "window", window)).ndim == 1 and not given.is_complex():
            self.length = len(given)
        else:
            raise ValueError("window must be a whole number, or real values of shape (length,).")
        require_count(self.length, "The window's length", least=3)
        self.hop = max(self.length // 4, 1) if hop is None else hop
        require_count(self.hop, "hop")
        if self.hop > self.length:
            raise ValueError(f"hop={hop} skips samples; it can be {self.length} at most.")

    def extra_repr(self) -> str:
        return f"window={self.length}, hop={self.hop}"

    def _tight_window(self, space: Space) -> Tensor:
        length, hop = self.length, self.hop
        if space.context.given(self, "window") is None:
            window = torch.hann_window(length, dtype=space.real, device=space.device)
        elif (window := space.fetch(self, "window")).shape != (length,):
            raise ValueError(f"The window must have shape ({length},), not {tuple(window.shape)}.")
        power = F.pad(window, (0, -length % hop)).view(-1, hop).square().sum(0)
        message = "The windows leave gaps between the frames; take a smaller hop."
        require(power > 1e-12 * power.max(), message, space.context.wait)
        return window * power.rsqrt().repeat(math.ceil(length / hop))[:length]

    def _bind(self, space: Space) -> LinearMap:
        length, hop, n, is_real = self.length, self.hop, space.shape[-1], space.dtype == space.real
        window, lead = self._tight_window(space), length - hop
        frames, bins = (n + lead + hop - 1) // hop, length // 2 + 1 if is_real else length
        codomain = space.like((*space.shape[:-1], bins, frames), space.complex)
        # A bin of a real signal also stands for its mirror image, unless it is its own.
        index = torch.arange(bins, device=space.device)
        gain = (1 + (is_real & (2 * index % length != 0))).to(space.real).sqrt()
        transform = torch.fft.rfft if is_real else torch.fft.fft
        inverse = torch.fft.irfft if is_real else torch.fft.ifft

        def forward(x: Tensor) -> Tensor:
            pieces = F.pad(x, (lead, frames * hop - n)).unfold(-1, length, hop) * window
            return (transform(pieces, norm="ortho") * gain).mT

        def adjoint(z: Tensor) -> Tensor:
            pieces = inverse(z.mT * (1 / gain), length, norm="ortho") * window
            return _overlapped(pieces, hop)[..., lead : lead + n]

        def pullback(gram: Gram) -> Gram:
            return gram.diagonal("scalar", codomain)

        return LinearMap(space, codomain, forward, adjoint, pullback)

    def _domain(self, codomain: Space) -> Space:
        """The longest signal with so many frames."""
        if codomain.ndim < 3:
            raise ValueError(f"An STFT has shape (N, ..., bins, frames), not {codomain.shape}.")
        *lead, bins, frames = codomain.shape
        dtype = codomain.complex if bins == self.length else codomain.real
        return codomain.like((*lead, (frames + 1) * self.hop - self.length), dtype)


def _overlapped(pieces: Tensor, hop: int) -> Tensor:
    """The sum of `(..., frames, length)`, each frame `hop` samples after the one before."""
    *lead, frames, length = pieces.shape
    result = pieces.new_zeros(*lead, frames + (length - 1) // hop, hop)
    for k, part in enumerate(pieces.split(hop, -1)):
        result.narrow(-2, k, frames).narrow(-1, 0, part.shape[-1]).add_(part)
    return result.flatten(-2)
