"""The two networks of a round: one reads the picture, and one draws the kernel."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F


class _Convolution(nn.Module):
    """Its weight is the matrix that Muon asks for."""

    def __init__(
        self, inputs: int, outputs: int, size: int, gain: float = 1, dilation: int = 1
    ) -> None:
        super().__init__()
        self.size, self.dilation, fan_in = size, dilation, inputs * size * size
        self.weight = nn.Parameter(torch.randn(outputs, fan_in) * gain / fan_in**0.5)
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        """An even size is also its stride."""
        weight = self.weight.view(len(self.weight), self.size, self.size, -1).permute(0, 3, 1, 2)
        if self.size % 2 == 0:
            return F.conv2d(x, weight, self.bias, self.size)
        return F.conv2d(x, weight, self.bias, 1, self.dilation * (self.size // 2), self.dilation)


class _Residual(nn.Module):
    def __init__(self, width: int, dilation: int = 1, normalised: bool = False) -> None:
        super().__init__()
        self.normalised = normalised
        self.first = _Convolution(width, width, 3, 1.4, dilation)
        self.second = _Convolution(width, width, 3, 0.3)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(_normalised(x) if self.normalised else x).relu_()).add_(x)


def _normalised(x: Tensor) -> Tensor:
    """Each pixel's channels. It keeps a classifier's features from growing with its weights."""
    return F.layer_norm(x.movedim(1, -1), x.shape[1:2]).movedim(-1, 1)


class _Context(nn.Module):
    """Adds what holds for the whole picture, such as its noise, to each of its pixels."""

    def __init__(self, width: int, facts: int) -> None:
        super().__init__()
        self.gather, self.spread = nn.Linear(2 * width + facts, width), nn.Linear(width, width)

    def forward(self, x: Tensor, facts: Tensor) -> Tensor:
        pooled = torch.cat([x.mean((2, 3)), x.abs().mean((2, 3)), facts], 1)
        return x + self.spread(self.gather(pooled).relu())[..., None, None]


def _unpacked(x: Tensor) -> Tensor:
    """Four channels as the pixels of 2×2 blocks, without offsets that would draw a checkerboard."""
    means = x.mean((2, 3), keepdim=True).unflatten(1, (-1, 4))
    return F.pixel_shuffle(x - (means - means.mean(2, keepdim=True)).flatten(1, 2), 2)


class PictureNetwork(nn.Module):
    """A U-Net at half the resolution and below, for sides that are multiples of `stride`.

    Without `facts` about the whole picture, each output depends only on its surroundings.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        facts: int | None,
        widths: Sequence[int],
        normalised: bool = False,
    ) -> None:
        super().__init__()
        block, self.normalised = partial(_Residual, normalised=normalised), normalised
        self.stride = 2 ** len(widths)
        self.head = _Convolution(4 * inputs, widths[0], 3)
        self.facts = None if facts is None else nn.Linear(facts, widths[0])
        self.encode = nn.ModuleList(block(width) for width in widths[:-1])
        self.down = nn.ModuleList(_Convolution(a, b, 2) for a, b in pairwise(widths))
        self.context = None if facts is None else _Context(widths[-1], facts)
        self.bottom = block(widths[-1])
        self.up = nn.ModuleList(_Convolution(b, 4 * a, 1, 0.4) for a, b in pairwise(widths))
        self.decode = nn.ModuleList(block(width) for width in widths[:-1])
        self.tail = _Convolution(widths[0], 4 * outputs, 3, 0.01)

    def forward(self, x: Tensor, facts: Tensor | None = None) -> tuple[Tensor, list[Tensor]]:
        """The outputs, and the features at a half, a quarter, … of the resolution."""
        x = self.head(F.pixel_unshuffle(x, 2).contiguous(memory_format=torch.channels_last))
        x, skips = x if self.facts is None else x.add_(self.facts(facts)[..., None, None]), []
        for block, down in zip(self.encode, self.down, strict=True):
            skips.append(block(x))
            x = down(skips[-1])
        x = self.bottom(x if self.context is None else self.context(x, facts))
        decoded: list[Tensor] = []
        for block, up in zip(self.decode[::-1], self.up[::-1], strict=True):
            x = block(_unpacked(up(x)) + skips.pop())
            decoded.insert(0, x)
        return _unpacked(self.tail(_normalised(x) if self.normalised else x)), decoded


class EdgeFeatures(nn.Module):
    """Those of a picture at a quarter of its resolution, joined with `others` of that size."""

    def __init__(self, inputs: int, others: int, width: int) -> None:
        super().__init__()
        self.fine, self.down = _Convolution(4 * inputs, 16, 3, 1.4), _Convolution(16, width, 2)
        self.others, self.block = _Convolution(others, width, 1), _Residual(width, 1, True)

    def forward(self, x: Tensor, others: Tensor) -> Tensor:
        x = self.fine(F.pixel_unshuffle(x, 2).contiguous(memory_format=torch.channels_last))
        return _normalised(self.block(self.down(x.relu_()) + self.others(others)))


class KernelNetwork(nn.Module):
    def __init__(self, inputs: int, outputs: int, facts: int, width: int) -> None:
        super().__init__()
        self.head, self.tail = _Convolution(inputs, width, 3), _Convolution(width, outputs, 1, 0.01)
        self.first, self.context = _Residual(width), _Context(width, facts)
        self.rest = nn.Sequential(_Residual(width, 3), _Residual(width, 2))

    def forward(self, x: Tensor, facts: Tensor) -> Tensor:
        x = self.first(self.head(x.contiguous(memory_format=torch.channels_last)))
        return self.tail(self.rest(self.context(x, facts)))
