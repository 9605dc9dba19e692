"""The convex prior: filters whose weights are set for each pixel, once, before the solve."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._tensors import total
from ..ops.space import Space
from ..solver.options import bounded_exp
from .deblurrer import CameraDeblurrer
from .filters import FilterNorms, filter_map
from .frame import FEATURES, Frame
from .misfit import ReadsMisfit, misfit_maps, power_law

_DIRECTIONS = (0, 1), (1, 0), (1, 1), (1, -1)


class WeightedFilters(ReadsMisfit):
    """Filters under a Huber norm, with a weight for each pixel that is set from a `pilot` picture.

    A filter's weight falls where it and similar filters respond to the pilot, and is a power law in
    the pilot's misfit. A flat picture still minimises the prior, so it can spare detail but never
    invent any.
    """

    def __init__(self) -> None:
        count = 2 * len(_DIRECTIONS)
        super().__init__(count)
        self.filters = nn.Parameter(_differences()[:, None])
        # The logarithms of the shares of each filter's energy, at the pixel and around it.
        self.shares = nn.Parameter(
            torch.cat([4 * torch.eye(count) - 4.7, 3 * torch.eye(count) - 4.7], 1)
        )
        self.power = nn.Parameter(torch.zeros(count, 1, 1))
        # Each law has a first half for the brightness and a second for the colour differences.
        self.weight, self.knee, self.delta = (
            nn.Parameter(F.pad(torch.tensor(start), (0, FEATURES - 2)).repeat(2 * count, 1))
            for start in ([-1.1, 0.4], [-4.4, 0.4], [-5.8, 0.0])
        )

    def prior(self, frame: Frame, pilot: Tensor) -> FilterNorms:
        features, conditions, count = frame.features(), frame.conditions, len(self.filters)

        def by_law(law: Tensor, unit: Tensor) -> Tensor:
            """Evaluate each filter's power law in `unit`, as `(N, C or 1, count, 1, 1)`."""
            values = unit[:, None] * bounded_exp(features @ law.to(pilot.dtype).T)
            return values.view(-1, 2, count, 1, 1)[:, [0, 1, 1] if frame.colour else [0]]

        filters = self.filters - self.filters.mean((2, 3), keepdim=True)
        filters = F.normalize(filters.flatten(1)).view_as(filters).to(pilot.dtype)
        responses = filter_map(Space.of(pilot), filters)(frame.values(pilot))[:, :, :, 0]
        energy = (responses / by_law(self.knee, conditions.scale)).square()
        around = total(energy.roll(shift, axis) for shift in (-1, 1) for axis in (-2, -1)) / 4
        shares = self.shares.exp().to(pilot.dtype).expand(*pilot.shape[:2], -1, -1)
        mixed = (shares @ torch.cat([energy, around], 2).flatten(3)).view_as(energy)
        relief = torch.exp(-0.5 * self.power.exp().to(pilot.dtype) * mixed.log1p())
        relief = relief * power_law(self.misfit, misfit_maps(frame, pilot))[:, None]
        weight, delta = by_law(self.weight, conditions.noise), by_law(self.delta, conditions.scale)
        if frame.tone is not None:  # convert both from the file's values to light
            gain = frame.scene_gain.mean(1, keepdim=True)[:, :, None]
            weight, delta = weight * frame.mean_gain()[..., None].square() / gain, delta * gain
        return FilterNorms(filters, (weight * relief)[:, :, :, None], delta[:, :, :, None])


class AdaptiveFilters(WeightedFilters):
    """The filters together with the learned prior that makes their pilot."""

    def __init__(self, pilot: dict[str, Any]) -> None:
        """`pilot` is the architecture of one; its weights belong to this model, and stay fixed."""
        super().__init__()
        self.architecture, self.pilot = {"pilot": pilot}, CameraDeblurrer(**pilot)


def _differences() -> Tensor:
    """`(8, 3, 3)`: first and second differences in four directions, with which training starts."""
    filters = torch.zeros(2, len(_DIRECTIONS), 3, 3)
    for index, (down, across) in enumerate(_DIRECTIONS):
        filters[:, index, 1, 1] = -1
        filters[:, index, 1 + down, 1 + across] = torch.tensor([1, 0.5])
        filters[1, index, 1 - down, 1 - across] = 0.5
    return filters.flatten(0, 1)
