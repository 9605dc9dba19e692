"""Taking out the colours that a restoration has made up.

Beside a light that clipped in some channels, each channel is free to guess differently. And a lens
defocuses each colour by its own amount, so that one kernel turns faint fringes into strong ones.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._tensors import box_mean, widened
from ...estimates.blur.finding import Finding
from ...models.conditions import decorrelated

_CLIPPED = 0.97
_DEVIATIONS, _SLACK = 1.25, 0.004  # how far a colour may stray from those nearby


def without_false_colour(x: Tensor, b: Tensor, findings: Sequence[Finding]) -> Tensor:
    """Near clipped pixels and under defocus, limit the colours of `x` to those nearby in `b`."""
    if x.shape[1] != 3:
        return x
    return torch.cat(
        [_limited(*each) for each in zip(x.split(1), b.split(1), findings, strict=True)]
    )


def _limited(x: Tensor, b: Tensor, finding: Finding) -> Tensor:
    side = max(finding.kernel.shape)
    if side == 1 or b.max() > 1:
        return x
    doubtful = widened(b.amax(1, keepdim=True) > _CLIPPED, 3 * side).to(b.dtype)
    if finding.model in ("defocus", "gaussian"):
        doubtful = torch.ones_like(doubtful)
    if not doubtful.any():
        return x
    seen, shown = decorrelated(b), decorrelated(x.clamp(0, 1))
    expected, deviation = _on_colour_lines(seen, shown[:, :1], side | 1)
    room = _DEVIATIONS * deviation + _SLACK
    # The input's own colour is always allowed, so a place that was not restored stays as it is.
    low, high = (expected - room).minimum(seen[:, 1:]), (expected + room).maximum(seen[:, 1:])
    excess = shown[:, 1:] - shown[:, 1:].clamp(low, high)
    change = decorrelated(torch.cat([torch.zeros_like(shown[:, :1]), excess], 1), inverse=True)
    corrected = torch.where((excess != 0).any(1, keepdim=True), x.clamp(0, 1) - change, x)
    return torch.lerp(x, corrected, box_mean(doubtful, 5))


def _on_colour_lines(seen: Tensor, brightness: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """The colours that go with this brightness in the picture `seen`, and their deviation there.

    Within a window, colour is nearly linear in brightness (He et al., "Guided Image Filtering").
    """
    mean = box_mean(seen, side)
    products = box_mean(seen * seen[:, :1], side) - mean * mean[:, :1]
    slope = products[:, 1:] / (products[:, :1] + 1e-3)
    variance = box_mean(seen[:, 1:].square(), side) - mean[:, 1:].square() - slope * products[:, 1:]
    offset = mean[:, 1:] - slope * mean[:, :1]
    expected = box_mean(slope, side) * brightness + box_mean(offset, side)
    return expected, box_mean(variance, side).relu().sqrt()
