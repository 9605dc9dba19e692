"""The U-Net of the trained priors, which remembers its features from one step to the next."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .misfit import ReadsMisfit

# The limit on the first layer's features, in units of the noise level. Larger ones only signal an
# edge, and would use up half precision.
_STRONGEST = 64.0


def _turned(x: Tensor, axes: tuple[int, int], step: int) -> Tensor:
    """Rotate and mirror `x` differently for each step, so that the steps' errors differ."""
    return (x.flip(axes[1]) if step // 4 % 2 else x).rot90(step, axes)


class _Kernel(nn.Module):
    """Convolution weights, shared or one set per step, as the matrix that Muon needs."""

    def __init__(self, inputs: int, outputs: int, size: int, gain: float = 1, sets: int = 1):
        super().__init__()
        self.shape = (sets, outputs, size, size, inputs)
        fan_in = inputs * size * size
        self.weight = nn.Parameter(
            torch.randn(outputs, fan_in).repeat(sets, 1) * gain / fan_in**0.5
        )

    def forward(self, step: int) -> Tensor:
        weight = self.weight.view(self.shape)[step % self.shape[0]]
        return _turned(weight, (1, 2), step).contiguous().permute(0, 3, 1, 2)


class _Block(nn.Module):
    def __init__(self, width: int, steps: int) -> None:
        super().__init__()
        self.first = _Kernel(width, width, 3)
        self.second = _Kernel(width, width, 3, gain=0.3)
        self.bias = nn.Parameter(0.3 * torch.randn(width, 1, 1))
        self.step_bias = nn.Parameter(torch.zeros(steps, width, 1, 1))

    def forward(self, x: Tensor, step: int) -> Tensor:
        bias = (self.bias + self.step_bias[step]).flatten()
        hidden = F.conv2d(x, self.first(step), bias, padding=1).relu_()
        return F.conv2d(hidden, self.second(step), padding=1).add_(x)


class RecurrentUNet(ReadsMisfit):
    """A U-Net whose features at each scale are carried from one step to the next.

    `channels` counts the input pictures, whose mean it ignores, further inputs, and the outputs. It
    works at half resolution and below, on sides that are multiples of `stride`. `guide` is the
    width of another network whose finest features it also takes.
    """

    def __init__(
        self,
        channels: tuple[int, int, int],
        widths: Sequence[int],
        depth: int,
        steps: int,
        features: int,
        guide: int = 0,
    ) -> None:
        super().__init__(steps, widths[0])
        (self.pictures, hints, outputs), self.stride = channels, 2 ** len(widths)
        self.head = _Kernel(self.pictures + hints, widths[0], 6, gain=0.5, sets=steps)
        self.circumstances = nn.Parameter(torch.zeros(steps, features, widths[0]))
        self.guide = _Kernel(guide, widths[0], 1, gain=0.1) if guide else None
        self.recall = nn.ModuleList(_Kernel(w, w, 1, gain=0, sets=steps - 1) for w in widths)
        self.encode = nn.ModuleList(_Block(width, steps) for width in widths[:-1])
        self.down = nn.ModuleList(_Kernel(a, b, 2) for a, b in pairwise(widths))
        self.bottom = nn.ModuleList(_Block(widths[-1], steps) for _ in range(depth))
        self.up = nn.ModuleList(_Kernel(a, b, 2, gain=0.3) for a, b in pairwise(widths))
        self.decode = nn.ModuleList(_Block(width, steps) for width in widths[:-1])
        self.tail = _Kernel(widths[0], 4 * outputs, 3, gain=0.1, sets=steps)

    def forward(
        self,
        inputs: Tensor,
        features: Tensor,
        misfit: Tensor,
        step: int,
        memory: Sequence[Tensor],
        guide: Tensor | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        """The outputs, and the `memory` for the next step: each scale's features, finest first.

        `misfit` has half the resolution of `inputs`.
        """

        def recalled(x: Tensor, scale: int) -> Tensor:
            return F.conv2d(memory[scale], self.recall[scale](step - 1)).add_(x) if memory else x

        x = self._entered(inputs, features, step)
        x = F.conv2d(misfit, self.misfit[step, ..., None, None]).add_(x)
        if self.guide is not None and guide is not None:
            x = F.conv2d(guide, self.guide(0)).add_(x)
        skips = []
        for scale, (block, down) in enumerate(zip(self.encode, self.down, strict=True)):
            skips.append(block(recalled(x, scale), step))
            x = F.conv2d(skips[-1], down(step), stride=2)
        x = recalled(x, len(skips))
        for block in self.bottom:
            x = block(x, step)
        kept = [x]
        for block, up in zip(self.decode[::-1], self.up[::-1], strict=True):
            x = block(F.conv_transpose2d(x, up(step), stride=2).add_(skips.pop()), step)
            kept.insert(0, x)
        tail = _turned(self.tail(step).unflatten(0, (-1, 2, 2)), (1, 2), step).flatten(0, 2)
        tail = tail.contiguous(memory_format=torch.channels_last)
        return F.pixel_shuffle(F.conv2d(x, tail, padding=1), 2).to(inputs.dtype), kept

    def _entered(self, inputs: Tensor, features: Tensor, step: int) -> Tensor:
        head, device = self.head(step), inputs.device.type
        inputs, features = inputs.to(head.dtype), features.to(head.dtype)
        offsets = F.pad(
            head[:, : self.pictures].mean((2, 3), keepdim=True),
            (0, 0, 0, 0, 0, head.shape[1] - self.pictures),
        )
        cells = _cells(F.pad(inputs, (2, 2, 2, 2), mode="replicate"))
        # In half precision the local mean would drown the detail.
        with torch.autocast(device, enabled=False):
            x = F.conv2d(cells, _cells(head - offsets))
            x = x.add_((features @ self.circumstances[step])[..., None, None])
        if torch.is_autocast_enabled(device):
            x = x.to(torch.get_autocast_dtype(device))
        return F.hardtanh(x, -_STRONGEST, _STRONGEST)


def _cells(x: Tensor) -> Tensor:
    """Turn each 2×2 block into channels, since a strided convolution of few channels is slow."""
    return F.pixel_unshuffle(x, 2).contiguous(memory_format=torch.channels_last)


def padded(x: Tensor, stride: int) -> Tensor:
    """`(N, C, H, W)` with its last rows and columns repeated up to multiples of `stride`."""
    rows, columns = (-size % stride for size in x.shape[2:])
    return F.pad(x, (0, columns, 0, rows), mode="replicate") if rows or columns else x
