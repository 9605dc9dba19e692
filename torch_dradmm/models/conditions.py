"""What the trained priors know about a measurement, and the colour space that they work in."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..ops.blur import kernel_energy
from ..ops.cosine import cosine


@dataclass(frozen=True, eq=False)
class Conditions:
    """The noise, contrast and blur of each sample, all `(N,)`."""

    noise: Tensor  # the standard deviation of the noise
    scale: Tensor  # the span of the intensities; 1 for an ordinary photograph in [0, 1]
    sharpness: Tensor  # the ℓ2 norm of the kernel: 1 without blur

    @staticmethod
    def of(noise: Tensor, scale: Tensor, kernel: Tensor) -> Conditions:
        """`kernel` is `(N or 1, C or 1, h, w)`."""
        return Conditions(noise, scale, kernel_energy(kernel).sqrt() + 0 * noise)

    def features(self) -> Tensor:
        """`(N, 3)`: a constant and two logarithms, held near the range that training covers."""
        level = (self.noise / self.scale).clamp(5e-4, 0.3) / 0.02
        blur = self.sharpness.clamp(0.04, 1) / 0.2
        return torch.stack([torch.ones_like(level), level.log(), blur.log()], 1)

    def rough_tv_weight(self) -> Tensor:
        """A TV weight for the first guess. The trained weights depend on this rule."""
        return 0.2 * self.noise * (0.4 * self.features()[:, 1]).exp()


def decorrelated(image: Tensor, inverse: bool = False) -> Tensor:
    """RGB `(N, 3, H, W)` in an orthonormal basis of brightness and colour differences, or back."""
    if image.shape[1] != 3:
        return image
    basis = cosine(torch.eye(3, dtype=image.dtype, device=image.device), 1)
    return ((basis if inverse else basis.T) @ image.flatten(2)).view_as(image)


def is_grey(image: Tensor) -> Tensor:
    """`(N,)`: whether three channels are copies of one, but for rounding."""
    if image.shape[1] != 3:
        return image.new_zeros(len(image), dtype=torch.bool)
    image = image.detach()
    return image.diff(1, 1).abs().amax((1, 2, 3)) <= 1e-5 * image.abs().amax((1, 2, 3))
