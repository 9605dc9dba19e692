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
from ...kernels import batches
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
_OF_LEAD = 1.5  # a field's evidence, for each unit of cost by which it beats all single kernels
_CHANCE = 0.15  # the cost from which a kernel is hopeless
_USUAL = 0.45  # the share of the frame's gain that a place with the same blur reaches
_BLOCKWISE = 0.2  # by which the scorer underrates a field, since it sees that block by block
# The scorer is too cautious, but less so with a free kernel, which was fitted to this very scene.
_BIAS = {"shake": 0.1, "defocus": -0.55, "motion": -0.15, "gaussian": -0.15}
_DEPTH = 0.2  # a disk's further credit where a part is sharp, so that the rest is out of focus
_BOLD = 2.0  # the σ in pixels from which a kernel has all of that bias
# A kernel that spans more of the picture than this may have copied the scene's own shapes.
_SPAN, _OVERFIT = 0.11, 4.5
# Clouds and glows look defocused too. So a disk pays for its span, unless a spectrum has its zeros
# and the blur map agrees: among many large disks, one has those zeros by chance.
_UNPROVEN, _PROOF = 12, 0.04
_GLARE = 6  # cells around a lamp, where the scorer is too gloomy to refuse a kernel
# Each pair holds the two ends of a soft threshold.
_WIDER = (2.0, 1.2)  # the log-moment by which a disk exceeds the map's blur, and the map agrees
_HARMFUL = (0.0, 0.5)  # the cost at which a sharp cell refuses a kernel
_BLURRED = (-9.0, -8.0)  # the logarithm of the error at which it is visibly blurred
_RESTORED = (-0.15, -0.5)  # the cost at which it becomes visibly better
_AGAINST, _VETO = (-0.2, 0.0), (-0.25, 0.0)  # the costs at which it opposes, and refuses, a kernel
_MIXED = (0.05, 0.12)  # the opposing share of the frame at which that has several blurs


class Scoreboard:
    """The scores of one picture. Maps are `(rows, columns)` of cells."""

    def __init__(
        self, photo: Photographs, survey: Survey, spectrum: Spectrum, first: Sequence[Proposal]
    ) -> None:
        self.survey, self.spectrum, self.seen = survey, spectrum, survey.seen
        self.changes: dict[Proposal, Tensor] = {}  # as the scorer gives them
        self.evidence: dict[Proposal, float] = {}  # for each as the blur of the whole frame
        self.is_layered = False  # if so, the frame's spectrum would favour a blend of the kernels
        self._pooled: dict[Proposal, Tensor] = {}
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
        del self.changes[old]

    def _record(self, proposal: Proposal, change: Tensor) -> None:
        """Pool the scores around each cell, and weigh the evidence of the spectra."""
        change = change.clamp(*_LIMITS)
        both = torch.stack([self.weights * change, self.weights])
        sums, weights = torch.stack([w * box_mean(both, side) for side, w in _POOLING]).sum(0)
        own = sums / weights
        if self.mean((own < _CHANCE).float()) > 0.02:  # a hopeless kernel is not worth their time
            own = own - _OF_TILE * self.tile_dips(proposal)
        if proposal.grid is None:
            gain = float(self.spectrum.gains(proposal.kernel)) - FREEDOM * proposal.is_free
        else:  # a field leaves no dips in the frame's spectrum
            best = min(0.0, *(float(self.mean(x)) for x in self._pooled.values()))
            gain = _OF_LEAD * (best - float(self.mean(own)))
        self.changes[proposal], self._pooled[proposal] = change, own
        self.evidence[proposal] = min(max(gain, 0), 2 * CLEAR)

    def _bias(self, proposal: Proposal) -> Tensor | float:
        """What the scorer cannot know: how likely such a kernel is, and how it was found."""
        boldness = min(proposal.width / _BOLD, 1) ** 2
        span = proposal.kernel.shape[-1] / (STEP * min(self.seen.shape))
        bias: Tensor | float = _BIAS[proposal.model] * boldness + _OVERFIT * max(span - _SPAN, 0)
        if proposal.model == "defocus":
            depth = min(self.survey.sharp_share / 0.4, 1)
            proof = (self.tile_dips(proposal) / 2).clamp_min(self.evidence[proposal]) / _PROOF
            excess = batches.log_moments(proposal.kernel)[0, 0] - self.survey.moments[:1]
            proof = proof.clamp(depth, 1) * ramp(box_mean(excess, 13)[0], _WIDER)
            bias += _UNPROVEN * span * (1 - proof) - _DEPTH * depth * boldness
        if proposal.model in ("defocus", "gaussian") and self.evidence[proposal] < FREEDOM:
            # The soft glow between stars looks blurred, but a lens would have spread the stars too.
            near = widened(self.survey.points, proposal.kernel.shape[-1] // STEP)[0, 0]
            bias += _LIMITS[1] * boldness * near
        return bias

    def _cost(self, proposal: Proposal) -> Tensor:
        own = self._pooled[proposal]
        # A kernel that fits nearly everywhere gets the benefit of the doubt where little shows.
        credit = 0 if self.is_layered else _OF_FRAME * self.evidence[proposal]
        usual: Tensor | float = _BLOCKWISE
        if proposal.grid is None:
            credit *= 1 - float(ramp(self.mean(ramp(own, _AGAINST)), _MIXED))
            usual = _USUAL * self.mean(own).clamp(-1.5, 0)
        # But a place that shows much, and gains far less than the rest, has another blur.
        cost = torch.lerp(own - credit, own - usual, ramp(own - usual, _VETO) * self._telling)
        # Pooling must not carry a kernel over the outline of a sharp part.
        harm = local_mean(self.changes[proposal][None], 3)[0]
        refusal = self.survey.sharp * ramp(harm, _HARMFUL)
        return torch.lerp(cost + self._bias(proposal), harm, refusal)

    def mean(self, cells: Tensor) -> Tensor:
        return (self.weights * cells).sum() / self.weights.sum()

    def options(self, proposals: Sequence[Proposal]) -> Tensor:
        """The costs of the input and of each proposal."""
        keys = [(x, self.is_layered) for x in proposals]
        self._costs |= {key: self._cost(key[0]) for key in keys if key not in self._costs}
        return torch.stack([torch.zeros_like(self.error), *(self._costs[key] for key in keys)])

    def least(self, proposals: Sequence[Proposal]) -> Tensor:
        """The cost of the best choice at each place, among these proposals and the input."""
        return self.options(proposals).amin(0)

    def gain(self, *proposals: Proposal) -> float:
        """The decibels that the best choice at each place is expected to gain."""
        return -10 * math.log10(self.mean(self.least(proposals).exp()))

    def ranked(self) -> list[Proposal]:
        return sorted(self.changes, key=self.gain, reverse=True)

    def restored(self, proposals: Sequence[Proposal]) -> Tensor:
        """From 0 to 1: where these proposals make the picture visibly better."""
        return ramp(self.least(proposals), _RESTORED) * self.seen

    def share(self, part: Tensor) -> float:
        """The share of the blurred detail that lies in `part`, a map from 0 to 1."""
        blurred = self.weights * self.blurred
        return float((blurred * part).sum() / blurred.sum().clamp_min(1e-12))
