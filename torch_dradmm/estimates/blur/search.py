"""Proposing kernels for one picture.

Proposals get dearer step by step, and the search stops once those so far explain the picture.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._tone import ToneCurve
from ...kernels import batches
from ...models.scorer import STEP
from . import formulas, scales
from .choice import SOFT, winners
from .finding import LARGEST, Proposal
from .pyramid import Report, Rounds
from .roll import rolled
from .scoreboard import ENOUGH, Scoreboard
from .spectrum import CLEAR, Spectrum
from .survey import Survey
from .tiles import LONGEST, TILE, Tiles
from .tone_curve import curvature

_CONVINCING = -0.6  # the mean score from which one attempt is enough
ROOMY = 0.8  # the share of the largest support up to which a kernel has room
_GAUSSIAN = 0.96  # the cosine with a Gaussian from which a kernel counts as one
_LAYERED = 0.08  # the tiles' disagreement from which they may have several blurs
_RADII = tuple(2.2 * 1.25**n for n in range(8))  # of the disks that are tried at each place
_OF_TILES, _LINES, _LOCAL_SEARCHES = 8, 5, 3  # the most proposals of those kinds
_AFFORDABLE = 3e6  # pixels; a larger picture gets fewer, since each is scored all over
_MOST_OF = 0.4  # of the picture; a larger part would show what the attempts have seen already
_MINOR = 0.08  # the share of the blurred detail that is worth a formula of its own
_NEAR, _SHORT = 0.3, 2.3  # log-moments: within which one line serves; up to which the map knows it
_WELL = -0.5  # the cost below which a place needs no further proposals
_UNSEEN, _SLIGHT = 1.5e-5, 2e-4  # mean squared errors: that nobody sees; of a soft background


class Search:
    """The proposals for one picture so far, and their scores."""

    def __init__(self, rounds: Rounds, model: str, report: Report, local: bool = False) -> None:
        self.rounds = rounds
        self.model = model
        self.survey = Survey(rounds.photographs, rounds.tone)
        self.effort = min(_AFFORDABLE / math.prod(rounds.photographs.frame), 1)
        # A small picture has no room for tiles, and too little detail for one attempt to be sure.
        self.is_small = math.prod(rounds.photographs.frame) <= 2.5 * TILE**2
        needless = model in ("defocus", "motion") or (local and self.survey.is_much_sharp)
        self.attempts = [] if needless else rounds.attempts([()], report)
        spectrum = Spectrum.of(rounds.photographs, rounds.tone)
        finders = [x for x in (formulas.defocus, formulas.motion) if model in ("auto", x.__name__)]
        first = self._shapes(self.attempts) + [find(spectrum, rounds.largest) for find in finders]
        self.board = Scoreboard(rounds.photographs, self.survey, spectrum, first)

    def _shapes(self, kernels: Sequence[Tensor]) -> list[Proposal]:
        """Propose each kernel as it is and rotated by 180°, or as a Gaussian if it is one."""
        found = []
        for kernel in kernels:
            bell, cosine = formulas.gaussian(kernel)
            if self.model == "gaussian" or (self.model == "auto" and cosine > _GAUSSIAN):
                found += [bell] * (bell.parameters["sigma"] > SOFT or self.model == "gaussian")
            else:
                rotated = replace(formulas.shake(kernel.flip(2, 3)), is_rotated=True)
                found += [formulas.shake(kernel), rotated]
        return found

    def add(self, kernels: Sequence[Tensor]) -> None:
        self.board.add(self._shapes(kernels))

    def has_no_curve(self) -> bool:
        """Whether the best kernel fits clearly better on the values than behind a tone curve."""
        best = self.board.ranked()[0]
        start = self.rounds.start(scales.padded(best.kernel))
        trace = self.rounds.by_support(start, 0, 1, lambda r, e: curvature(r.photographs, e.kernel))
        curved = self.board.spectrum if self.rounds.curved else self._spectrum(*scales.USUAL_CURVE)
        plain = self._spectrum() if self.rounds.curved else self.board.spectrum
        lead = (curved.gains(best.kernel) - plain.gains(best.kernel)).clamp(-0.1, 0.1)
        # Both signs mislead where the kernel itself is wrong.
        doubt = 2 * max(CLEAR - self.board.evidence[best], 0)
        return bool(trace + 2.3 * lead + doubt < -0.03)

    def _spectrum(self, *curve: float) -> Spectrum:
        photograph = self.rounds.photographs
        return Spectrum.of(photograph, ToneCurve.of(photograph.values, *curve))

    def is_cramped(self) -> bool:
        """Whether the best shake fills its support, and may be cut off."""
        return self.is_unsure() and bool(batches.extent(self._best_shake()) > ROOMY * LARGEST)

    def is_sharp(self) -> bool:
        board = self.board
        return board.mean_error < (_SLIGHT if self.survey.sharp_share > 0.5 else _UNSEEN)

    def _unexplained(self) -> Tensor:
        """From 0 to 1: the blurred places that the best kernels do not restore well."""
        board = self.board
        return board.blurred * (board.least(winners(board)) > _WELL) * (board.mean_error > _UNSEEN)

    def _best(self, model: str) -> float:
        """The gain of the best single proposal of that model."""
        return max((self.board.gain(x) for x in self.board.changes if x.model == model), default=0)

    def _may_be_shaken(self) -> bool:
        lead = max(self._best("defocus"), self._best("gaussian")) - self._best("shake")
        return lead < 1 and not self.is_sharp()

    def is_unsure(self) -> bool:
        """Whether more attempts may help, since none so far explains the spectrum."""
        if self.model == "gaussian" or not self.attempts or not self._may_be_shaken():
            return False
        return self.board.evidence[self.board.ranked()[0]] < CLEAR

    def try_again(self, *flips: tuple[int, ...]) -> None:
        """If in doubt, make a further attempt on each of these mirror images."""
        best = self.board.ranked()[0]
        # A kernel with a part mirrored passes the same frequencies, so the scorer must agree.
        is_weak = best.is_free and self.board.mean(self.board.changes[best]) > _CONVINCING
        if self.is_unsure() or ((is_weak or self.is_small) and len(self.attempts) == 1):
            self.add(found := self.rounds.attempts(flips, lambda: None))
            self.attempts += found

    def _best_shake(self) -> Tensor:
        return next((x.kernel for x in self.board.ranked() if x.is_free), self.attempts[0])

    def tiles(self) -> Tiles | None:
        """The kernels of tiles, unless one kernel explains the whole frame's spectrum."""
        if not self.is_unsure() or self.is_small:
            return None
        shake = self._best_shake()
        return Tiles(self.rounds, shake) if batches.extent(shake) <= LONGEST else None

    def try_a_roll(self, tiles: Tiles) -> bool:
        """Propose the path that the tiles show, and say whether its field clearly wins."""
        self.board.add(rolled(tiles))
        best = self.board.ranked()[0]
        return best.grid is not None and self.board.evidence[best] >= CLEAR

    def try_layers(self, tiles: Tiles) -> None:
        """Propose the tiles' own kernels, if those differ."""
        board, shake = self.board, self._best_shake()
        if self.is_unsure() and tiles.disagreement(shake) > _LAYERED:
            found = tiles.unlike(shake, math.ceil(self.effort * _OF_TILES))
            board.add([formulas.shake(kernel) for kernel in found])
            board.is_layered = True  # while they compete
            board.is_layered = len(winners(board)) > 1

    def try_formulas(self) -> None:
        """Propose disks where the blur map is round, and its commonest lines where it is not."""
        board, survey = self.board, self.survey
        if board.share(mass := self._unexplained()) < 1 - ENOUGH:
            return
        is_round = survey.moments[1:].norm(dim=0) < survey.moments[0] / 3
        is_shaken = survey.sharp_share < _MINOR and any(
            x.model == "shake" for x in winners(board, 1)
        )
        if not is_shaken and board.share(mass * is_round) > _MINOR:
            disks = [formulas.disk(radius, board.error) for radius in _RADII]
            disks.sort(key=lambda x: -float(board.tile_dips(x).relu().sum()))
            board.add(disks[: math.ceil(self.effort * len(disks))])
        mass = mass * ~is_round * (survey.moments[0] < _SHORT)
        for _ in range(math.ceil(self.effort * _LINES)):
            if board.share(mass) < _MINOR:
                break
            moments = survey.commonest(mass * board.weights, _NEAR)
            board.add([formulas.line_with(moments)])
            mass = mass * (survey.distance(moments) > _NEAR)

    def look_closer(self) -> None:
        """Estimate kernels for the places that are worst explained."""
        board = self.board
        untried = torch.ones_like(board.error)
        for _ in range(math.ceil(self.effort * (1 if board.is_layered else _LOCAL_SEARCHES))):
            left = self._unexplained()
            if board.share(left * untried) < 1 - ENOUGH:
                break
            box = _fullest(left * untried * board.weights, TILE // STEP)
            pixels = (slice(STEP * span.start, STEP * span.stop) for span in box)
            part = self.rounds.photographs.masked(left > 0.5).part(*pixels)
            if self.attempts and math.prod(part.frame) > _MOST_OF * untried.numel() * STEP**2:
                break
            largest = min(self.rounds.largest, min(part.frame) // 3 | 1)
            rounds = replace(self.rounds, photographs=part, largest=largest)
            line = formulas.motion(Spectrum.of(rounds.photographs, rounds.tone), rounds.largest)
            board.add([*self._shapes(rounds.attempts([()], lambda: None)), line])
            untried[box] *= 0.1


def _fullest(mass: Tensor, side: int) -> tuple[slice, slice]:
    """The square of cells of that side, or less, which holds most of `mass`."""
    height, width = (min(side, n) for n in mass.shape)
    sums = F.avg_pool2d(F.avg_pool2d(mass[None], (height, 1), 1), (1, width), 1)[0]
    top, left = divmod(int(sums.argmax()), sums.shape[1])
    return slice(top, top + height), slice(left, left + width)
