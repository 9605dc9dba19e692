"""The trained scorer's opinion of each proposal at each place, and the choices that follow from it.

A place is a cell of a few pixels. A proposal's cost there is the logarithm of the squared error
after restoring over that before, so that the input itself costs 0.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tensors import box_mean, widened
from ...models.estimator.fits import local_mean
from ...models.scorer import SAY, STEP
from ..statistics import ramp
from .finding import Proposal
from .photographs import Photographs
from .spectrum import CLEAR, FREEDOM, Spectrum, TileSpectra
from .survey import Survey

ENOUGH = 0.8  # the share of the blurred detail at which a picture counts as restored
_LIMITS = (-2.5, 1.2)  # of one cell's score
# (the side in cells of a neighbourhood, its weight). A flat cell follows its surroundings.
_POOLING = ((5, 1.0), (13, 0.6), (41, 0.08))
_OF_TILE, _OF_FRAME = 2.5, 3.0  # the weights of the evidence in a tile's spectrum, and the frame's
_LEAD = 1.5
FIELD = 1
_TP = 0.08
_UNPROVEN, _PROOF = 12, 0.04
_HEDGE, _SURE, _WIDE = 0.5, (4.5, 2.5), (0.012, 0.024)
_CHANCE = 0.15  # the cost from which a kernel is hopeless
_USUAL = 0.45  # the share of the frame's gain that a place with the same blur reaches
# The scorer is too cautious, but less so with a free kernel, which was fitted to this very scene.
_BIAS = {"shake": 0.1, "defocus": -0.55, "motion": -0.15, "gaussian": -0.15}
_DEPTH = 0.2  # a disk's further credit where a part is sharp, so that the rest is out of focus
_BOLD = 2.0  # the σ in pixels from which a kernel has all of that bias
# A kernel that spans more of the picture than this may have copied the scene's own shapes.
_SPAN, _OVERFIT = 0.12, 3.5
_GLARE = 6  # cells around a lamp, where the scorer is too gloomy to refuse a kernel
_SOFTNESS = 0.8  # the variance of the blur that a sharp scene seems to have
_TEMPERATURE = 0.25  # of the blend. Where two choices are near, their errors partly cancel.
# Each pair holds the two ends of a soft threshold.
_HARMFUL = (0.0, 0.5)  # the cost at which a sharp cell refuses a kernel
_BLURRED = (-9.0, -8.0)  # the logarithm of the error at which it is visibly blurred
_RESTORED = (-0.15, -0.5)  # the cost at which it becomes visibly better
_AGAINST, _VETO = (-0.2, 0.0), (-0.25, 0.0)  # the costs at which it opposes, and refuses, a kernel
_MIXED = (0.07, 0.16)  # the opposing share of the frame at which that has several blurs


class Scoreboard:
    """The scores of one picture. Maps are `(rows, columns)` of cells."""

    def __init__(
        self, photo: Photographs, survey: Survey, spectrum: Spectrum, first: Sequence[Proposal]
    ) -> None:
        self.survey, self.spectrum, self.seen = survey, spectrum, survey.seen
        self.dips: dict[Proposal, float] = {}  # how much of the spectrum's dips each explains
        self.changes: dict[Proposal, Tensor] = {}
        self.pooled: dict[Proposal, Tensor] = {}
        self.is_layered = False  # if so, the frame's spectrum would favour a blend of the kernels
        self._costs: dict[tuple[Proposal, bool], Tensor] = {}
        scores, lamps = torch.stack([survey.scores(x) for x in first]), survey.lamps
        # The squared error that the blur has caused.
        self.error = scores[:, 0].mean(0).exp() * (1 - 0.95 * survey.sharp)
        self.mean_error = float(self.error[self.seen].mean())
        inside = F.pad(torch.ones_like(lamps)[3:-3, 3:-3], [3] * 4)  # borders make filters ring too
        self.weights = self.error**SAY * self.seen * (inside * (1 - lamps) + 0.02) + 1e-12
        self.blurred = ramp(local_mean(self.error[None], 3)[0].log(), _BLURRED) * self.seen
        self._telling = box_mean(self.blurred * ~widened(lamps[None, None] > 0.5, _GLARE)[0], 9)[0]
        tiles = TileSpectra(photo.masked(survey.sharp < 0.5), survey.tone)
        self.tile_dips = functools.cache(functools.partial(tiles.dips, shape=self.seen.shape))
        for proposal, (_, change) in zip(first, scores, strict=True):
            self._record(proposal, change)

    def add(self, proposals: Sequence[Proposal]) -> None:
        for proposal in proposals:
            self._record(proposal, self.survey.scores(proposal)[1])

    def replace(self, old: Proposal, new: Proposal) -> None:
        self.add([new])
        del self.changes[old], self.pooled[old]

    def _record(self, proposal: Proposal, change: Tensor) -> None:
        """Pool the scores around each cell, and add the evidence of the tiles' spectra."""
        change = change.clamp(*_LIMITS)
        both = torch.stack([self.weights * change, self.weights])
        sums, weights = torch.stack([w * box_mean(both, side) for side, w in _POOLING]).sum(0)
        own = sums / weights
        if self.mean((own < _CHANCE).float()) > 0.02:  # a hopeless kernel is not worth their time
            own = own - _OF_TILE * self.tile_dips(proposal)
        if proposal.grid is None:
            gain = float(self.spectrum.gains(proposal.kernel)) - FREEDOM * proposal.is_free
        else:  # it leaves no dips in the frame's spectrum, and must beat each single kernel instead
            gain = _LEAD * float(min(0, *map(self.mean, self.pooled.values())) - self.mean(own))
        self.changes[proposal], self.pooled[proposal] = change, own
        self.dips[proposal] = min(max(gain, 0), 2 * CLEAR)

    def _cost(self, proposal: Proposal) -> Tensor:
        own = self.pooled[proposal]
        boldness = min(proposal.width / _BOLD, 1) ** 2
        span = proposal.kernel.shape[-1] / (STEP * min(self.seen.shape))
        depth = (proposal.model == "defocus") * min(self.survey.sharp_share / 0.4, 1)
        bias = (_BIAS[proposal.model] - _DEPTH * depth) * boldness
        bias += _OVERFIT * max(span - _SPAN, 0)
        if proposal.model == "defocus":
            proof = (self.tile_dips(proposal) / _TP).clamp(max(depth, self.dips[proposal] / _PROOF))
            bias += _UNPROVEN * span * (1 - proof).relu()
        # A kernel that fits nearly everywhere gets the benefit of the doubt where little shows.
        against = self.mean(ramp(own, _AGAINST))
        credit = 0 if self.is_layered else _OF_FRAME * self.dips[proposal]
        cost = own + bias - credit * (1 - ramp(against, _MIXED))
        # But a place that shows much, and gains far less than the rest, has another blur.
        excess = own - _USUAL * self.mean(own).clamp(-1.5, 0)
        cost = torch.lerp(cost, excess + bias, ramp(excess, _VETO) * self._telling)
        if proposal.grid is not None and FIELD:
            cost = own + bias - credit
        if proposal.model in ("defocus", "gaussian") and self.dips[proposal] < FREEDOM:
            # The soft glow between stars looks blurred, but a lens would have spread the stars too.
            near = widened(self.survey.points, proposal.kernel.shape[-1] // STEP)[0, 0]
            cost = cost + _LIMITS[1] * boldness * near
        # Pooling must not carry a kernel over the outline of a sharp part.
        harm = local_mean(self.changes[proposal][None], 3)[0]
        return torch.lerp(cost, harm, self.survey.sharp * ramp(harm, _HARMFUL))

    def mean(self, cells: Tensor) -> Tensor:
        return (self.weights * cells).sum() / self.weights.sum()

    def _options(self, proposals: Sequence[Proposal]) -> Tensor:
        """The costs of the input and of each proposal."""
        keys = [(x, self.is_layered) for x in proposals]
        self._costs |= {key: self._cost(key[0]) for key in keys if key not in self._costs}
        return torch.stack([torch.zeros_like(self.error), *(self._costs[key] for key in keys)])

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
        shares = local_mean((-costs / _TEMPERATURE).softmax(0), 3)
        shares = (shares - 0.04).relu()
        fullest = costs.new_tensor([self._fullest_share(x, self.gain(*proposals)) for x in proposals]).view(-1, 1, 1)
        return (shares / shares.sum(0))[1:] * fullest * self.seen

    def _fullest_share(self, proposal: Proposal, total: float) -> float:
        """Unless the spectrum vouches for it, a kernel may hold the scene's own softness too."""
        doubt = min(max(2.5 - 1.5 * self.dips[proposal] / CLEAR, 0), proposal.model != "defocus")
        risk = _HEDGE * float(ramp(torch.tensor(total), _SURE)) * float(ramp(torch.tensor(proposal.width / STEP / self.seen.numel() ** 0.5), _WIDE))
        return 1 - doubt * (_SOFTNESS / (proposal.width**2 + _SOFTNESS) + risk)

    def restored(self, proposals: Sequence[Proposal]) -> Tensor:
        """From 0 to 1: where these proposals make the picture visibly better."""
        return ramp(self.least(proposals), _RESTORED) * self.seen

    def share(self, part: Tensor) -> float:
        """The share of the blurred detail that lies in `part`, a map from 0 to 1."""
        blurred = self.weights * self.blurred
        return float((blurred * part).sum() / blurred.sum().clamp_min(1e-12))
