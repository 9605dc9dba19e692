"""Choosing the few proposals that restore most together, and their shares of the result."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...kernels import batches
from ...models.estimator.fits import local_mean
from ...models.scorer import STEP
from ..statistics import ramp
from .finding import Proposal
from .scoreboard import Scoreboard
from .spectrum import CLEAR

MOST_KERNELS = 4
SOFT = 0.8  # the σ of a kernel that is only the softness of a sharp picture
_FURTHER = 0.07  # the share of the gain so far that the best of many kernels adds by chance
_WORTH, _SIMPLER = 0.1, 0.1  # dB: for one more kernel; by which a formula may fall short
_ROTATED = 0.7  # the factor on the gain of a kernel rotated by 180°, which is seldom the right one
_ALIKE = 0.86  # the overlap from which two kernels stand for one blur
_TEMPERATURE = 0.35  # of the blend. Where two choices are near, their errors partly cancel.
_AT_LAMPS = 0.08  # the temperature at lamps, where a little of the input shows a whole trail
_SOFTNESS = 0.8  # the variance of the blur that a sharp scene seems to have
# A kernel may be overfitted if its σ is this share of the picture's side, and its gain so few dB.
_WIDE, _MODEST = (0.012, 0.024), (4.5, 2.5)
_HEDGE = 0.5  # the input's share of the result with such a kernel


def winners(board: Scoreboard, most: int = MOST_KERNELS) -> list[Proposal]:
    """The proposals that gain most together, best first, by greedy choice and a pass of swaps."""
    chosen: list[Proposal] = []
    while len(chosen) < most and (best := _next(board, chosen)):
        chosen += best
    # The first may be a blend of two blurs, which does fairly everywhere until both are there.
    for old in chosen if len(chosen) > 1 else []:
        rest = [x for x in chosen if x is not old]
        chosen = rest + _next(board, rest)
    return sorted(chosen, key=board.gain, reverse=True)


def shares(board: Scoreboard, chosen: Sequence[Proposal]) -> Tensor:
    """`(proposals, rows, columns)`: each one's share of the result. The rest is the input's."""
    temperature = _TEMPERATURE + (_AT_LAMPS - _TEMPERATURE) * board.survey.lamps
    soft = (local_mean((-board.options(chosen) / temperature).softmax(0), 3) - 0.04).relu()
    found = (soft / soft.sum(0))[1:] * board.seen
    modesty = ramp(torch.tensor(board.gain(*chosen)), _MODEST)
    for proposal, share in zip(chosen, found, strict=True):
        # Unless the spectrum vouches for it, a kernel may hold the scene's own softness or shapes.
        doubt = min(max(2.5 - 1.5 * board.evidence[proposal] / CLEAR, 0), 1)
        width = torch.tensor(proposal.width / STEP / board.seen.numel() ** 0.5)
        hedge = _SOFTNESS / (proposal.width**2 + _SOFTNESS) + _HEDGE * modesty * ramp(width, _WIDE)
        share *= 1 - doubt * (proposal.model != "defocus") * float(hedge)
    return found


def _next(board: Scoreboard, chosen: list[Proposal]) -> list[Proposal]:
    """The proposal that adds most to those chosen, or none if it is not worth a solve."""
    so_far, pool = board.gain(*chosen), [x for x in board.changes if x.width > SOFT]
    adds = {x: board.gain(*chosen, x) - so_far for x in pool}

    def merit(x: Proposal) -> float:
        return adds[x] * (_ROTATED if x.is_rotated else 1) + _SIMPLER * (x.model != "shake")

    least = max(_WORTH, _FURTHER * so_far)
    worthy = (x for x in sorted(pool, key=merit, reverse=True) if adds[x] >= least)
    return next(([x] for x in worthy if not any(_is_alike(x, y) for y in chosen)), [])


def _is_alike(first: Proposal, second: Proposal) -> bool:
    half = max(first.kernel.shape[-1], second.kernel.shape[-1]) // 2
    own, other = (batches.framed(each.kernel, half) for each in (first, second))
    return bool(batches.overlap(own, torch.cat([other, other.flip(2, 3)])).max() > _ALIKE)
