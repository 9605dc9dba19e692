"""The small U-Net that stands in for a prox in the learned prior."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class _FixedKernel(nn.Module):
    """Convolution weights, stored as a matrix because the Muon optimiser takes only those."""

    def __init__(self, inputs: int, outputs: int, size: int, gain: float = 1.0) -> None:
        super().__init__()
        self.size = size
        fan_in = inputs * size * size
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) * gain / fan_in**0.5)

    def forward(self) -> Tensor:
        return self.weight.unflatten(1, (self.size, self.size, -1)).permute(0, 3, 1, 2)


class _WhiteBlock(nn.Module):
    """A residual block whose only bias is proportional to the noise level."""

    def __init__(self, width: int, steps: int) -> None:
        super().__init__()
        self.first = _FixedKernel(width, width, 3)
        self.second = _FixedKernel(width, width, 3, gain=0.3)
        self.bias = nn.Parameter(0.3 * torch.randn(width, 1, 1))
        self.step_bias = nn.Parameter(torch.zeros(steps, width, 1, 1))

    def forward(self, x: Tensor, step: int) -> Tensor:
        bias = (self.bias + self.step_bias[step]).flatten()
        hidden = F.conv2d(x, self.first(), bias, padding=1).relu_()
        return F.conv2d(hidden, self.second(), padding=1).add_(x)


class UNet(nn.Module):
    """Denoise `(N, 1, H, W)` images, given their noise level `(N, 1, 1, 1)` and the step's number.

    The network sees the image divided by the level, through filters of zero mean. So it commutes
    exactly with a change of intensity scale and offset.
    """

    def __init__(self, widths: Sequence[int], depth: int, steps: int) -> None:
        super().__init__()
        self.stride = 2 ** len(widths)
        self.head = _FixedKernel(1, widths[0], 6, gain=0.5)
        self.encode = nn.ModuleList(_WhiteBlock(width, steps) for width in widths[:-1])
        self.down = nn.ModuleList(_FixedKernel(a, b, 2) for a, b in pairwise(widths))
        self.bottom = nn.ModuleList(_WhiteBlock(widths[-1], steps) for _ in range(depth))
        self.up = nn.ModuleList(_FixedKernel(a, b, 2, gain=0.3) for a, b in pairwise(widths))
        self.decode = nn.ModuleList(_WhiteBlock(width, steps) for width in widths[:-1])
        self.tail = _FixedKernel(widths[0], 4, 3, gain=0.1)

    def forward(self, image: Tensor, level: Tensor, step: int) -> Tensor:
        height, width = image.shape[-2:]
        padding = (2, 2 + -width % self.stride, 2, 2 + -height % self.stride)
        padded = F.pad(image / level, padding, mode="replicate")
        head = self.head()
        # In half precision the local mean would drown the detail.
        with torch.autocast(image.device.type, enabled=False):
            x = F.conv2d(padded, head - head.mean((2, 3), keepdim=True), stride=2)
        x = x.contiguous(memory_format=torch.channels_last)
        skips = []
        for block, down in zip(self.encode, self.down, strict=True):
            skips.append(block(x, step))
            x = F.conv2d(skips[-1], down(), stride=2)
        for block in self.bottom:
            x = block(x, step)
        for block, up in zip(self.decode[::-1], self.up[::-1], strict=True):
            x = block(F.conv_transpose2d(x, up(), stride=2).add_(skips.pop()), step)
        noise = F.pixel_shuffle(F.conv2d(x, self.tail(), padding=1), 2)
        return image - level * noise[..., :height, :width]
