"""What a wrong kernel costs, in closed form: the error of a Wiener filter on a typical scene."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.fft import irfft2

from .._tensors import magnitude_squared, sample_mean
from ..models.estimator.fits import roughness, transfer

_NOISE = 0.004  # the power of the noise, relative to that of the scene's gradient
_HARMLESS = 0.03  # an error that nobody minds; a shake of 20 pixels makes one of about 0.5


class TrueBlur:
    """True kernels `(N, 1, side, side)`, against which estimates are scored at their best shift."""

    def __init__(self, kernel: Tensor) -> None:
        self.grid = (kernel.shape[-1] + 1,) * 2
        self.spectrum, self.rough = transfer(kernel, self.grid), roughness(self.grid, kernel)

    @torch.no_grad()
    def shift_to(self, kernel: Tensor) -> Tensor:
        """`(N, 2)`: the move that makes the true kernel most like this one."""
        match = transfer(kernel, self.grid) * self.spectrum.conj() * torch.exp(-0.6 * self.rough)
        side, best = self.grid[0], irfft2(match, self.grid).flatten(1).argmax(1)
        shift = (torch.stack([best // side, best % side], 1) + side // 2) % side - side // 2
        match[..., 1:] *= 2  # these columns stand for their mirror images too
        for step in (1 / 4, 1 / 32):
            tried = shift[..., None] + step * torch.arange(-4, 5, device=kernel.device)
            down, across = _waves(-tried[:, 0], -tried[:, 1], self.grid)
            best = (down @ match[:, 0] @ across.mT).real.flatten(1).argmax(1)
            shift = tried.take_along_dim(torch.stack([best // 9, best % 9], 1)[..., None], 2)[
                ..., 0
            ]
        return shift

    def restoration_error(self, kernel: Tensor, shift: Tensor) -> Tensor:
        """The logarithm of the squared error, `(N,)`. A one-pixel kernel changes nothing."""
        believed, floor = transfer(kernel, self.grid), _NOISE * self.rough
        power = magnitude_squared(believed)
        wiener = believed.conj() * ((1 + floor) / (power + floor))
        left = magnitude_squared(1 - wiener * self.spectrum * delay(shift, self.grid))
        error = left / (self.rough + 1e-3) ** 1.1 + _NOISE * magnitude_squared(wiener)
        return (sample_mean(error) + _HARMLESS).log()

    def distance(self, kernel: Tensor, shift: Tensor) -> Tensor:
        """The mass that is misplaced, seen at two scales. It guides even a poor kernel."""
        apart = transfer(kernel, self.grid) - self.spectrum * delay(shift, self.grid)
        softened = torch.cat([apart * torch.exp(-each * self.rough) for each in (0.3, 2.0)], 1)
        return irfft2(softened, self.grid).abs().sum((2, 3)).mean(1)

    def excess(self, kernel: Tensor, shift: Tensor) -> Tensor:
        """A relative ℓ2 error. Unlike `distance`, it makes a spike a poor answer to any doubt."""
        apart = transfer(kernel, self.grid) - self.spectrum * delay(shift, self.grid)
        soft = torch.exp(-1.2 * self.rough)
        error, size = (sample_mean(magnitude_squared(x) * soft) for x in (apart, self.spectrum))
        return (error / size + 1e-4).sqrt().log1p()


def delay(shift: Tensor, grid: tuple[int, ...]) -> Tensor:
    """The factor on a spectrum that moves each sample by its `shift`, `(N, 2)`."""
    down, across = _waves(shift[:, :1], shift[:, 1:], grid)
    return (down.mT * across)[:, None]


def _waves(rows: Tensor, columns: Tensor, grid: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    down = rows[..., None] * torch.fft.fftfreq(grid[0], device=rows.device)
    across = columns[..., None] * torch.fft.rfftfreq(grid[1], device=rows.device)
    return torch.exp(-2j * torch.pi * down), torch.exp(-2j * torch.pi * across)
