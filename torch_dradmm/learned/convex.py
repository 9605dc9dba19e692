"""The convex prior: filters whose weights a small network sets for each pixel, before the solve."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._tensors import per_sample
from ..ops import Blur
from ..solver.options import bounded_exp
from .conditions import decorrelated
from .filters import FilterNorms
from .frame import FEATURES, Frame
from .network import RecurrentUNet, padded

_DIRECTIONS = (0, 1), (1, 0), (1, 1), (1, -1)
_RANGE = 4.0  # of the logarithm of a pixel's factor: no filter is ever switched off


class AdaptiveFilters(nn.Module):
    """The network looks at the first guess, and says how much to smooth where, along what.

    The prior is still least for a flat picture, so it can keep detail but never ask for any.
    """

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self.architecture = {"widths": list(widths)}
        self.filters = nn.Parameter(_differences()[:, None])
        count = len(self.filters)
        # Each has a first half for the brightness and a second for the colour differences.
        self.network = RecurrentUNet((3, 2, 2 * count), widths, 1, 1, FEATURES)
        self.weight, self.delta = (nn.Parameter(torch.zeros(2 * count, FEATURES)) for _ in range(2))
        with torch.no_grad():
            self.weight[:, 0], self.delta[:, 0] = -1.2, -5.0

    def prior(self, frame: Frame, guess: Tensor) -> FilterNorms:
        features, conditions = frame.features(), frame.conditions
        count, planes = len(self.filters), guess.shape[1]

        def by_channel(x: Tensor) -> Tensor:
            """From `(N or N·C, 2·count, h, w)` to `(N, C or 1, count, 1, h, w)`."""
            halves = x.view(len(guess), -1, 2, count, 1, *x.shape[2:])
            return halves[:, 0, [0, 1, 1]] if frame.colour else halves[:, :, 0]

        weight, delta = (
            by_channel(
                (unit[:, None] * bounded_exp(features @ law.to(guess.dtype).T))[..., None, None]
            )
            for unit, law in (
                (conditions.rough_tv_weight(), self.weight),
                (conditions.scale, self.delta),
            )
        )
        each = features if frame.colour else features.repeat_interleave(planes, 0)
        opinions, _ = self.network(padded(_inputs(frame, guess), self.network.stride), each)
        opinions = opinions[..., : guess.shape[2], : guess.shape[3]].contiguous()
        factor = torch.exp(_RANGE * torch.tanh(by_channel(opinions) / _RANGE))
        return FilterNorms(self.filters.to(guess.dtype), weight * factor, delta)


def _inputs(frame: Frame, guess: Tensor) -> Tensor:
    """The guess, the pull of the data on it, and where data are missing; all of about size 1."""
    conditions, blur = frame.conditions, Blur(frame.kernel)
    pull = blur.adjoint((frame.b - blur(guess)).clamp(-frame.high, -frame.low))
    level = (0.1 * conditions.scale * conditions.noise).sqrt()
    picture, gaps = guess / per_sample(level, 4), 4 * frame.gaps()
    pull = pull / per_sample(conditions.noise * conditions.sharpness, 4)
    if frame.colour:
        return torch.cat([decorrelated(picture), *(x.mean(1, True) for x in (pull, gaps))], 1)
    empty = torch.zeros_like(picture)
    return torch.stack([picture, empty, empty, pull, gaps], 2).flatten(0, 1)


def _differences() -> Tensor:
    """`(8, 3, 3)`: first and second differences in four directions, with which training starts."""
    filters = torch.zeros(2, len(_DIRECTIONS), 3, 3)
    for index, (down, across) in enumerate(_DIRECTIONS):
        filters[:, index, 1, 1] = -1
        filters[:, index, 1 + down, 1 + across] = torch.tensor([1, 0.5])
        filters[1, index, 1 - down, 1 - across] = 0.5
    return filters.flatten(0, 1)
