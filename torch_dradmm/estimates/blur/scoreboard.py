"""The trained scorer's opinion of each proposal at each place, and the choices that follow from it.

A place is a cell of a few pixels. A proposal's cost there is the logarithm of the squared error
after restoring over that before, so that the input itself costs 0.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._precision import has_bfloat16
from ..._tensors import box_mean, map_tensors, widened
from ...kernels import batches
from ...models.estimator.fits import gradient, local_maximum, local_mean
from ...models.estimator.round import View
from ...models.scorer import SAY, STEP, PictureFeatures
from ...models.weights import load_model, shipped_path
from ..statistics import ramp
from . import formulas, scales
from .finding import Proposal
from .pyramid import Rounds
from .spectrum import CLEAR, FREEDOM, Spectrum, TileSpectra

Span = tuple[int, int]  # of cells
_BLOCK, _CONTEXT = 320, 24  # cells: the side that is filtered at once, and the rim that is added
_BRIGHTER = 0.25  # by which a lamp's trail stands out
_LIMITS = (-2.5, 1.2)  # of one cell's score
# (the side in cells of a neighbourhood, its weight). A flat cell follows its surroundings.
_POOLING = ((5, 1.0), (13, 0.6), (41, 0.08))
_OF_TILE, _OF_FRAME = 2.5, 3.0  # the weights of the evidence in a tile's spectrum, and the frame's
_USUAL = 0.3  # the share of the frame's gain that a place with the same blur reaches
_OF_FIELD = 0.7  # the credit of a field, on which a dozen tiles have agreed
# The scorer is too cautious, but less so with a free kernel, which was fitted to this very scene.
_BIAS = {"shake": 0.1, "defocus": -0.3, "motion": -0.15, "gaussian": -0.15}
# A kernel that spans more of the picture than this may have copied the scene's own shapes.
_SPAN, _OVERFIT = 0.12, 3.5
_BOLD = 2.0  # the σ in pixels from which a kernel has all of that bias
_PROBE = 2.2  # the radius of a disk that does harm only where the picture is sharp
_SWITCH = 0.15  # the cost by which a further kernel must beat the first, since seams do harm
_MARGIN, _TEMPERATURE = 0.1, 0.07  # costs: by which a kernel must beat the input; of the blend
# Each pair holds the two ends of a soft threshold.
_SHARP = (0.5, 1.0)  # the least cost of any real blur, at which a cell is sharp
_BLURRED = (-9.0, -8.0)  # the logarithm of the error at which it is visibly blurred
_RESTORED = (-0.15, -0.5)  # the cost at which it becomes visibly better
_AGAINST, _VETO = (-0.2, 0.0), (-0.25, 0.0)  # the costs at which it opposes, and refuses, a kernel
_MIXED = (0.07, 0.16)  # the opposing share of the frame at which that has several blurs
_NO_ROLL = (0.45, 0.7)  # and at which a field is not the camera's


class Scoreboard:
    """The scores of one picture. Maps are `(rows, columns)` of cells."""

    def __init__(self, rounds: Rounds, spectrum: Spectrum, first: Sequence[Proposal]) -> None:
        photo = rounds.photographs
        view = scales.view_at(photo.values, photo.mask, rounds.tone, 0)
        self._points = _points(view.values)
        self.view, lamps = _without_lamps(view)
        self.seen = F.avg_pool2d(self.view.mask, STEP, ceil_mode=True)[0, 0] > 0.5
        self.tone = rounds.tone
        self.spectrum = spectrum
        self.dips: dict[Proposal, float] = {}  # how much of the spectrum's dips each explains
        self.changes: dict[Proposal, Tensor] = {}
        self.widths: dict[Proposal, float] = {}
        self._costs: dict[Proposal, Tensor] = {}
        scores = [self._scored(x) for x in (formulas.disk(_PROBE, photo.values), *first)]
        for proposal, (_, change) in zip(first, scores[1:], strict=True):
            self._record(proposal, change)
        real = [self.changes[x] for x in first if self.dips[x] and self.widths[x] > 1]
        self._sharp = ramp(local_mean(torch.stack([scores[0][1], *real]), 5).amin(0), _SHARP)
        detail = F.avg_pool2d(gradient(self.view.values).abs().sum(1), STEP, ceil_mode=True)[0]
        self.sharp_share = float((self._sharp * detail)[self.seen].sum() / detail[self.seen].sum())
        # The squared error that the blur has caused.
        self.error = torch.stack(scores)[:, 0].mean(0).exp() * (1 - 0.95 * self._sharp)
        self.mean_error = float(self.error[self.seen].mean())
        inside = F.pad(torch.ones_like(lamps)[3:-3, 3:-3], [3] * 4)  # borders make filters ring too
        self.weights = self.error**SAY * self.seen * (inside * (1 - lamps) + 0.02) + 1e-12
        self.blurred = ramp(local_mean(self.error[None], 3)[0].log(), _BLURRED) * self.seen
        self._telling = box_mean((self.blurred * (1 - lamps))[None], 9)[0]
        self.tiles = TileSpectra(photo.masked(self._sharp < 0.5), rounds.tone)

    def add(self, proposals: Sequence[Proposal]) -> None:
        for proposal in proposals:
            self._record(proposal, self._scored(proposal)[1])

    def _record(self, proposal: Proposal, change: Tensor) -> None:
        self.changes[proposal] = change.clamp(*_LIMITS)
        self.widths[proposal] = float(batches.width(proposal.kernel))
        gain = float(self.spectrum.gains(proposal.kernel)) - FREEDOM * (proposal.model == "shake")
        self.dips[proposal] = min(max(gain, 0), 2 * CLEAR)

    def _scored(self, proposal: Proposal) -> Tensor:
        """Run the scorer. Filtering in blocks bounds the memory, and can follow a field."""
        shape, grid = self.seen.shape, proposal.grid
        if grid is None:
            counts = [math.ceil(n / _BLOCK) for n in shape]
            kernels = proposal.kernel.expand(math.prod(counts), -1, -1, -1)
        else:
            counts = list(grid.shape[:2])
            kernels = batches.centred(grid.flatten(0, 1)[:, None], 2 * grid.shape[-1] - 1)
        down, across = (
            list(itertools.pairwise(n * i // k for i in range(k + 1)))
            for n, k in zip(shape, counts, strict=True)
        )
        each = iter(batches.trimmed(kernels).split(1))
        rows = [
            map_tensors(_side_by_side, *(self._inputs(next(each), own, x) for x in across))
            for own in down
        ]
        planes, cells = map_tensors(lambda *x: torch.cat(x, 2), *rows)
        scorer = load_model(shipped_path("scorer"), planes)
        return torch.cat(scorer(planes, cells, has_bfloat16(planes.device)), 1)[0]

    def _inputs(self, kernel: Tensor, rows: Span, columns: Span) -> tuple[Tensor, Tensor]:
        """The scorer's inputs for those cells."""
        top, left = (max(span[0] - _CONTEXT, 0) for span in (rows, columns))

        def cut(x: Tensor, rows: Span, columns: Span, step: int) -> Tensor:
            return x[..., step * rows[0] : step * rows[1], step * columns[0] : step * columns[1]]

        wider = (top, rows[1] + _CONTEXT), (left, columns[1] + _CONTEXT)
        values, clipped = (cut(x, *wider, STEP) for x in (self.view.values, self.view.clipped))
        planes, cells = PictureFeatures(values, clipped, self.tone, kernel.shape[-1]).inputs(kernel)
        inner = (rows[0] - top, rows[1] - top), (columns[0] - left, columns[1] - left)
        return cut(planes, *inner, STEP), cut(cells, *inner, 1)

    def _cost(self, proposal: Proposal) -> Tensor:
        """Pool the scores around each cell, and add the evidence of the spectra."""
        both = torch.stack([self.weights * self.changes[proposal], self.weights])
        sums, weights = torch.stack([w * box_mean(both, side) for side, w in _POOLING]).sum(0)
        own = sums / weights - _OF_TILE * self.tiles.dips(proposal, self.seen.shape)
        boldness = min(self.widths[proposal] / _BOLD, 1) ** 2
        span = proposal.kernel.shape[-1] / (STEP * min(self.seen.shape))
        bias = _BIAS[proposal.model] * boldness + _OVERFIT * max(span - _SPAN, 0)
        # A kernel that fits nearly everywhere gets the benefit of the doubt where little shows.
        against = self.mean(ramp(own, _AGAINST))
        credit = _OF_FRAME * self.dips[proposal]
        if proposal.grid is None:
            cost = own + bias - credit * (1 - ramp(against, _MIXED))
            # But a place that shows much, and gains far less than the rest, has another blur.
            excess = own - _USUAL * self.mean(own).clamp(-1.5, 0)
            cost = torch.lerp(cost, excess + bias, ramp(excess, _VETO) * self._telling)
        else:  # the scorer sees a field only block by block, and underrates it
            cost = own + bias - (credit + _OF_FIELD) * (1 - ramp(against, _NO_ROLL))
        if proposal.model in ("defocus", "gaussian") and self.dips[proposal] < FREEDOM:
            # The soft glow between stars looks blurred, but a lens would have spread the stars too.
            near = widened(self._points, proposal.kernel.shape[-1] // STEP)[0, 0]
            cost = cost + _LIMITS[1] * boldness * near
        # Pooling must not carry a kernel over the outline of a sharp part.
        harm = local_mean(self.changes[proposal][None], 3)[0]
        return torch.lerp(cost, harm, self._sharp * ramp(harm, (0, _SHARP[0])))

    def mean(self, cells: Tensor) -> Tensor:
        return (self.weights * cells).sum() / self.weights.sum()

    def _options(self, proposals: Sequence[Proposal]) -> Tensor:
        """The costs of the input and of each proposal."""
        self._costs |= {x: self._cost(x) for x in proposals if x not in self._costs}
        costs = torch.stack([torch.zeros_like(self.error), *(self._costs[x] for x in proposals)])
        if len(proposals) > 1:
            costs[2:] += _SWITCH * (costs[1] < 0)
        return costs

    def least(self, proposals: Sequence[Proposal]) -> Tensor:
        """The cost of the best choice at each place, among these proposals and the input."""
        return self._options(proposals).amin(0)

    def gain(self, *proposals: Proposal) -> float:
        """The decibels that the best choice at each place is expected to gain."""
        return -10 * math.log10(self.mean(self.least(proposals).exp()))

    def ranked(self) -> list[Proposal]:
        return sorted(self.changes, key=self.gain, reverse=True)

    def shares(self, proposals: Sequence[Proposal]) -> Tensor:
        """`(proposals, rows, columns)`: each one's share of the result. The rest is the input's."""
        costs = self._options(proposals)
        costs[0] = -_MARGIN
        shares = local_mean((-costs / _TEMPERATURE).softmax(0), 3)
        shares = (shares - 0.04).relu()
        return (shares / shares.sum(0))[1:] * self.seen

    def restored(self, proposals: Sequence[Proposal]) -> Tensor:
        """From 0 to 1: where these proposals make the picture visibly better."""
        return ramp(self.least(proposals), _RESTORED) * self.seen

    def share(self, part: Tensor) -> float:
        """The share of the blurred detail that lies in `part`, a map from 0 to 1."""
        blurred = self.weights * self.blurred
        return float((blurred * part).sum() / blurred.sum().clamp_min(1e-12))


def _without_lamps(view: View) -> tuple[View, Tensor]:
    """The view without the trails of clipped lamps, and the cells that had some.

    The scorer's filters would ring around them, and the solve does not.
    """
    ground = local_maximum(-local_maximum(-view.values, 9), 9)  # a morphological opening
    trails = ((view.clipped > 0.1) & (view.values > ground + _BRIGHTER)).float()
    near = local_mean(local_maximum(trails, 9), 5)
    values, clipped = torch.lerp(view.values, ground, near), view.clipped * (1 - near)
    lit = F.max_pool2d(near, STEP, ceil_mode=True)
    return replace(view, values=values, clipped=clipped), F.max_pool2d(lit, 5, 1, 2)[0, 0]


def _points(values: Tensor) -> Tensor:
    """The cells with a pixel that is far brighter than all on a ring of radius 3 around it."""
    rows = F.max_pool2d(values, (1, 7), 1, (0, 3))
    columns = F.max_pool2d(values, (7, 1), 1, (3, 0))
    ring = [x.roll(step, axis) for x, axis in ((rows, 2), (columns, 3)) for step in (-3, 3)]
    lead = values - torch.stack(ring).amax(0)
    return F.max_pool2d(lead, STEP, ceil_mode=True) > _BRIGHTER / 2


def _side_by_side(*parts: Tensor) -> Tensor:
    return torch.cat(parts, 3)
