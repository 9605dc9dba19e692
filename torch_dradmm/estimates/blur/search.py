"""Proposing kernels for one picture, and refining those that win.

Proposals get dearer step by step, and the search stops once those so far explain the picture.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tone import ToneCurve
from ...kernels import batches
from ...models.estimator.round import Estimate
from ...models.scorer import STEP
from . import formulas, scales
from .finding import Proposal
from .likelihood import likeliest
from .photographs import TILE
from .pyramid import Report, Rounds
from .refitting import refitted
from .roll import rolled
from .scoreboard import Scoreboard
from .spectrum import CLEAR, FREEDOM, Spectrum
from .tone_curve import curvature, fitted_curve

Box = tuple[slice, slice]  # of cells
MOST_KERNELS = 4
ENOUGH = 0.8  # the share of the blurred detail at which a picture counts as restored
_AGREED, _ALIKE = 0.93, 0.86  # overlaps at which two kernels are the same, and of one blur
_GAUSSIAN = 0.96  # the cosine with a Gaussian from which a kernel counts as one
_SOFT = 0.8  # the σ of a kernel that is only the softness of a sharp picture
_RADII = tuple(2.2 * 1.25**n for n in range(8))  # of the disks that are tried at each place
_LOCAL_SEARCHES = 6
_AFFORDABLE = 3e6  # pixels; a larger picture gets fewer of both, since each is scored all over
_WORTH, _SIMPLER = 0.1, 0.1  # dB: for one more kernel; by which a formula may fall short
_NARROWER, _NEARLY = 0.65, 0.7  # shares of a shake's width, and of its gain
_SURE = 3.0  # dB, above which least squares mends a kernel's errors instead of adding to them
_KEPT = 0.8  # of the gain, which a fit must keep; the scorer misses its finest corrections
_WELL = -0.5  # the cost below which a place needs no further proposals
_UNSEEN, _SLIGHT = 1.5e-5, 2e-4  # mean squared errors: that nobody sees; of a soft background


class Search:
    """The proposals for one picture so far, and their scores."""

    def __init__(self, rounds: Rounds, model: str, report: Report) -> None:
        self.rounds = rounds
        self.model = model
        self.curve = rounds.tone
        self._rotated: set[Proposal] = set()
        has_formula = model in ("defocus", "motion")
        self.attempts = [] if has_formula else rounds.attempts([(), (2, 3)], report)
        spectrum = Spectrum.of(rounds.photographs, rounds.tone)
        finders = [x for x in (formulas.defocus, formulas.motion) if model in ("auto", x.__name__)]
        first = self._shapes(self.attempts) + [find(spectrum, rounds.largest) for find in finders]
        self.board = Scoreboard(rounds, spectrum, first)

    def _shapes(self, kernels: Sequence[Tensor]) -> list[Proposal]:
        """Propose each kernel as it is and rotated by 180°, or as a Gaussian if it is one."""
        found = []
        for kernel in kernels:
            bell, cosine = formulas.gaussian(kernel)
            if self.model == "gaussian" or (self.model == "auto" and cosine > _GAUSSIAN):
                found += [bell] * (bell.parameters["sigma"] > _SOFT or self.model == "gaussian")
            else:
                found += [formulas.shake(x) for x in (kernel, kernel.flip(2, 3))]
                self._rotated.add(found[-1])
        return found

    def add(self, kernels: Sequence[Tensor]) -> None:
        self.board.add(self._shapes(kernels))

    def has_no_curve(self) -> bool:
        """Whether the best kernel fits clearly better on the values than behind a tone curve."""
        best, photograph = self.board.ranked()[0], self.rounds.photographs
        start = self.rounds.start(scales.padded(best.kernel))
        trace = self.rounds.by_support(start, 0, 1, lambda r, e: curvature(r.photographs, e.kernel))
        curved, plain = (
            Spectrum.of(photograph, ToneCurve.of(best.kernel, *curve)).gains(best.kernel)
            for curve in (scales.USUAL_CURVE, ())
        )
        # Both signs mislead where the kernel itself is wrong.
        doubt = 2 * max(CLEAR - self.board.dips[best], 0)
        return bool(trace + 2.3 * (curved - plain).clamp(-0.1, 0.1) + doubt < -0.03)

    def is_sharp(self) -> bool:
        board = self.board
        return board.mean_error < (_SLIGHT if board.sharp_share > 0.5 else _UNSEEN)

    def unexplained(self) -> float:
        """The share of the blurred detail that the best kernels do not restore well."""
        if self.board.mean_error < _UNSEEN:
            return 0.0
        return self.board.share(self.board.least(self.winners(MOST_KERNELS)) > _WELL)

    def _best(self, model: str) -> float:
        """The gain of the best single proposal of that model."""
        return max((self.board.gain(x) for x in self.board.changes if x.model == model), default=0)

    def _may_be_shaken(self) -> bool:
        lead = max(self._best("defocus"), self._best("gaussian")) - self._best("shake")
        return lead < 1 and not self.is_sharp()

    def is_unsure(self) -> bool:
        """Whether more attempts may help: the first two differ, or do not explain the spectrum."""
        if self.model not in ("auto", "shake") or not self._may_be_shaken():
            return False
        is_clear = self.board.dips[self.board.ranked()[0]] >= CLEAR
        return not (is_clear and batches.overlap(*self.attempts) > _AGREED)

    def try_a_roll(self) -> None:
        """Propose a field of kernels, unless one kernel explains the whole frame's spectrum."""
        board = self.board
        shake = next((x for x in board.ranked() if x.model == "shake"), None)
        if shake is None or not self._may_be_shaken() or board.dips[shake] >= CLEAR:
            return
        if (found := rolled(self.rounds, shake.kernel)) is None:
            return
        field, gain = found
        # The tiles also agree on a true path with a roll that is not there, but it fits them worse.
        own, single = (board.mean(board.tiles.dips(x, board.seen.shape)) for x in (field, shake))
        if own > single or single < FREEDOM:
            board.add([field])
            board.dips[field] = max(gain, board.dips[shake])

    def look_closer(self) -> None:
        """Propose disks, and kernels for the places that are worst explained."""
        board = self.board
        effort = min(_AFFORDABLE / math.prod(self.rounds.photographs.frame), 1)
        if all(x.model != "shake" for x in self.winners(1)):  # under a shake no part is a disk
            disks = [formulas.disk(radius, board.error) for radius in _RADII]
            disks.sort(key=lambda x: -float(board.tiles.dips(x, board.tiles.counts).relu().sum()))
            board.add(disks[: math.ceil(effort * len(disks))])
        untried = torch.ones_like(board.error)
        for _ in range(math.ceil(effort * _LOCAL_SEARCHES)):
            least = board.least(self.winners(MOST_KERNELS))
            left = board.blurred * (least > _WELL) * untried
            if board.share(left) < 1 - ENOUGH:
                break
            box = _fullest(left * board.weights * least.exp(), TILE // STEP)
            rounds = self._within(board.blurred * (least > _WELL), box)
            if rounds.photographs.frame == self.rounds.photographs.frame:
                break
            line = formulas.motion(Spectrum.of(rounds.photographs, rounds.tone), rounds.largest)
            board.add([*self._shapes(rounds.attempts([()], lambda: None)), line])
            untried[box] *= 0.1

    def _within(self, share: Tensor, box: Box) -> Rounds:
        """The estimator for a box of cells, with those masked whose `share` is under a half."""
        whole = self.rounds.photographs.masked(share > 0.5)
        part = whole.part(*(slice(STEP * span.start, STEP * span.stop) for span in box))
        return Rounds(part, min(self.rounds.largest, min(part.frame) // 3 | 1), self.rounds.curved)

    def winners(self, most: int) -> list[Proposal]:
        """The few proposals that gain most together, chosen one after another."""
        board = self.board
        chosen: list[Proposal] = []
        left = [x for x in board.changes if board.widths[x] > _SOFT]
        while left and len(chosen) < most:
            so_far = board.gain(*chosen)
            adds = {x: board.gain(*chosen, x) - so_far for x in left}
            needed = [x for x in left if not any(self._spares(y, x, adds) for y in left)]
            merits = {x: self._merit(x, adds[x]) for x in needed}
            best = max(needed, key=merits.__getitem__)
            if adds[best] < _WORTH:
                break
            left = [x for x in left if not _is_alike(x, best)]
            chosen.append(best)
        return chosen

    def _merit(self, proposal: Proposal, gain: float) -> float:
        """The gain, raised for a kernel with a formula, and lowered for one rotated by 180°."""
        factor = _NEARLY if proposal in self._rotated else 1
        return factor * gain + _SIMPLER * (proposal.model != "shake")

    def _spares(self, narrow: Proposal, wide: Proposal, gains: dict[Proposal, float]) -> bool:
        """Whether a narrow shake does nearly as well. A haze gains by sharpening a soft scene."""
        board = self.board
        return bool(
            narrow.model == wide.model == "shake"
            and wide.grid is None
            and board.widths[narrow] < _NARROWER * board.widths[wide]
            and board.dips[narrow] >= _NEARLY * board.dips[wide]
            and gains[narrow] > max(_NEARLY * gains[wide], 1)
        )

    def refined(self, winners: list[Proposal]) -> list[Proposal]:
        """Fit the tone curve, and each shake to the places where it wins."""
        board, found = self.board, []
        for old, share in zip(winners, board.shares(winners), strict=True):
            everywhere = board.share(share) > ENOUGH
            box = _fullest(share * board.weights, max(int(1.3 * share.sum().sqrt()), TILE // STEP))
            rounds = self.rounds if everywhere else self._within(share, box)
            start = scales.padded(old.kernel)
            if old is winners[0] and old.grid is None:
                self.curve = fitted_curve(rounds, start)
            if old.model != "shake" or old.grid is not None:
                found.append(old)
                continue
            new = formulas.shake(
                self._fitted(rounds, start, everywhere and board.gain(old) > _SURE)
            )
            board.add([new])
            others = [x for x in winners if x is not old]
            found.append(new if board.gain(new, *others) > _KEPT * board.gain(*winners) else old)
        return found

    def _fitted(self, rounds: Rounds, kernel: Tensor, is_sure: bool) -> Tensor:
        kernel = rounds.fitted(likeliest, Estimate(kernel, self.curve))
        thin = batches.thinned(kernel)
        if not is_sure:
            return thin
        # A fit against restorations can drift with them. The spectrum needs none, and shows that.
        refit = batches.thinned(rounds.fitted(refitted, Estimate(kernel, self.curve)))
        spectrum = Spectrum.of(rounds.photographs, self.curve)
        before, after = spectrum.gains(torch.cat([thin, refit], 1))[0]
        return refit if after > before - FREEDOM else thin


def _is_alike(first: Proposal, second: Proposal) -> bool:
    """Whether two proposals stand for one blur, so that the worse is not worth a solve."""
    half = max(first.kernel.shape[-1], second.kernel.shape[-1]) // 2
    own, other = (batches.framed(each.kernel, half) for each in (first, second))
    return bool(batches.overlap(own, torch.cat([other, other.flip(2, 3)])).max() > _ALIKE)


def _fullest(mass: Tensor, side: int) -> Box:
    """The square of cells of that side, or less, which holds most of `mass`."""
    height, width = (min(side, n) for n in mass.shape)
    sums = F.avg_pool2d(F.avg_pool2d(mass[None], (height, 1), 1), (1, width), 1)[0]
    top, left = divmod(int(sums.argmax()), sums.shape[1])
    return slice(top, top + height), slice(left, left + width)
