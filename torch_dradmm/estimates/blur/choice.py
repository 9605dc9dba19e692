"""Choosing the few proposals that restore most together."""

from __future__ import annotations

import torch

from ...kernels import batches
from .finding import Proposal
from .scoreboard import Scoreboard

MOST_KERNELS = 4
SOFT = 0.8  # the σ of a kernel that is only the softness of a sharp picture
_FURTHER = 0.07  # the share of the gain so far that the best of many kernels adds by chance
_WORTH, _SIMPLER = 0.1, 0.1  # dB: for one more kernel; by which a formula may fall short
_ROTATED = 0.7  # the factor on the gain of a kernel rotated by 180°, which is seldom the right one
_NARROWER, _NEARLY = 0.65, 0.7  # shares of a shake's width, and of its gain
_ALIKE = 0.86  # the overlap from which two kernels stand for one blur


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


def _next(board: Scoreboard, chosen: list[Proposal]) -> list[Proposal]:
    """The proposal that adds most to those chosen, or none if it is not worth a solve."""
    so_far, pool = board.gain(*chosen), [x for x in board.changes if x.width > SOFT]
    adds = {x: board.gain(*chosen, x) - so_far for x in pool}

    def merit(x: Proposal) -> float:
        return adds[x] * (_ROTATED if x.is_rotated else 1) + _SIMPLER * (x.model != "shake")

    def spares(narrow: Proposal, wide: Proposal) -> bool:
        """Whether a narrow shake does nearly as well. A haze gains by sharpening a soft scene."""
        return (
            narrow.is_free
            and wide.is_free
            and narrow.width < _NARROWER * wide.width
            and board.dips[narrow] >= _NEARLY * board.dips[wide]
            and adds[narrow] > max(_NEARLY * adds[wide], 1)
        )

    for x in sorted(pool, key=merit, reverse=True):
        is_new = adds[x] >= max(_WORTH, _FURTHER * so_far * x.is_free) and not any(
            _is_alike(x, y) for y in chosen
        )
        if is_new and not any(spares(y, x) for y in pool):
            return [x]
    return []


def _is_alike(first: Proposal, second: Proposal) -> bool:
    half = max(first.kernel.shape[-1], second.kernel.shape[-1]) // 2
    own, other = (batches.framed(each.kernel, half) for each in (first, second))
    return bool(batches.overlap(own, torch.cat([other, other.flip(2, 3)])).max() > _ALIKE)
