"""The linear system of the implicit backward pass, solved by repeating one step in reverse."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._tensors import map_tensors, per_sample, ratio
from ..fused.blocks import dense
from ..fused.reverse import ReverseSteps
from ..problem import add
from ..solution import warn_unconverged
from .anderson import fixed_point
from .warm import WarmSystem

# Steps between two of Anderson's mixtures, each of which costs one plain step or three fused ones.
_PLAIN_STEPS, _FUSED_STEPS = 3, 8
_NEGLIGIBLE = 1e-3  # the share of the largest block below which another's own size does not count


@dataclass(frozen=True, eq=False)
class Linearisation:
    """What the backward pass needs to know of the step that was recorded at the solution."""

    states: int  # how many of the differentiable tensors are the next state
    units: Sequence[Tensor]  # for each of them, the scale that makes the step non-expansive
    goal: Tensor  # the relative defect to aim for
    accepted: Tensor  # the defect beyond which the caller is warned
    limit: int
    certified: bool
    reverse: Callable[[], ReverseSteps | None]
    arguments: Sequence[Tensor]  # the argument r of each block's prox
    warm: Sequence[WarmSystem]
    warm_units: Sequence[Tensor]


def adjoint_state(
    how: Linearisation,
    before: Sequence[Tensor],
    recorded: Sequence[Tensor],
    gradients: Sequence[Tensor | None],
) -> list[Tensor]:
    """The gradient w of the state `before` the step, given `gradients` of the step's results."""
    results = recorded[how.states :]

    def pull_back(outputs: Sequence[Tensor], vectors: Sequence[Tensor | None]) -> list[Tensor]:
        pairs = zip(outputs, vectors, strict=True)
        live = [(o, v) for o, v in pairs if v is not None and o.requires_grad]
        found = torch.autograd.grad(
            [o for o, _ in live], before, [v for _, v in live], retain_graph=True, allow_unused=True
        )
        return [torch.zeros_like(x) if g is None else g for g, x in zip(found, before, strict=True)]

    for part in how.warm:
        part.adjoint = part.space.zeros()
    given = _join(pull_back(results, gradients), how.units)
    # A sample whose gradient has overflowed passes it on, as a GradScaler expects.
    peak = given.abs().amax(1, keepdim=True)
    usable = peak.isfinite() & (peak > 0)

    def normalised(x: Tensor) -> Tensor:
        return torch.where(per_sample(usable, x.ndim), x / per_sample(peak, x.ndim), 0)

    start, reverse = normalised(given), how.reverse()
    steps = _PLAIN_STEPS if reverse is None else _FUSED_STEPS
    rounds = max(how.limit // steps, 1)
    if reverse is None:
        source = map_tensors(normalised, list(gradients))
        adjoints = [normalised(part.adjoint) for part in how.warm]
        flat, error = _plain_fixed_point(
            how,
            lambda w: pull_back(recorded, [*w, *source]),
            [*_split(start, before, how.units), *adjoints],
            rounds,
        )
        for part in how.warm:  # autograd solves once more, on its way through the recorded step
            part.adjoint = part.adjoint * per_sample(torch.where(usable, peak, 0), part.space.ndim)
    else:
        parts = _split(start, before, how.units)
        flat, error = _fused_fixed_point(how, reverse, parts, rounds)
    if not (converged := error <= how.accepted).all():
        warn_unconverged(
            f"The implicit backward pass did not converge for {int((~converged).sum())} "
            f"of {len(error)} samples, so their gradients are inexact.",
            'Raise max_iter or backward_rtol, or use backward="checkpoint".',
        )
    return _split(torch.where(usable, flat * peak, given), before, how.units)


def _plain_fixed_point(
    how: Linearisation,
    pull_back: Callable[[Sequence[Tensor]], list[Tensor]],
    first: Sequence[Tensor],
    rounds: int,
) -> tuple[Tensor, Tensor]:
    """Solve for w by autograd through the recorded step.

    The state is w, then ζ of each CG system.
    """
    units = [*how.units, *how.warm_units]

    def load(flat: Tensor) -> list[Tensor]:
        state = _split(flat, first, units)
        for part, adjoint in zip(how.warm, state[how.states :], strict=True):
            part.adjoint = adjoint
        return state[: how.states]

    def plain_round(flat: Tensor) -> Tensor:
        w = load(flat)
        for _ in range(_PLAIN_STEPS):
            w = pull_back(w)
        return _join([*w, *[part.adjoint for part in how.warm]], units)

    measure = _worst_block(first, len(how.arguments))
    flat, error = fixed_point(plain_round, _join(first, units), measure, how.goal, rounds)
    return _join(load(flat), how.units), error


def _fused_fixed_point(
    how: Linearisation, reverse: ReverseSteps, source: Sequence[Tensor], rounds: int
) -> tuple[Tensor, Tensor]:
    """Solve for w with the fused kernels. The state is h̄ and, unless θ = 1, the carry."""
    count, r = len(reverse.of_h), [dense(x) for x in how.arguments]
    reverse.through_prox(None, r, source[:count], source[count:])
    state = [*reverse.of_h, *reverse.carry]
    first, units = [x.clone() for x in state], how.units[: len(state)]
    added = (source[:count], source[count:], ()) if reverse.carry else ((), (), first)

    def load(flat: Tensor) -> None:
        for own, x in zip(state, _split(flat, first, units), strict=True):
            own.copy_(x)

    def fused_round(flat: Tensor) -> Tensor:
        load(flat)
        for _ in range(_FUSED_STEPS):
            reverse.through_prox(reverse.through_system(), r, *added)
        return _join(state, units)

    measure = _worst_block(first, count)
    flat, error = fixed_point(fused_round, _join(first, units), measure, how.goal, rounds)
    load(flat)
    of_v, of_u = reverse.end(reverse.through_system())
    return _join(add([*of_v, *of_u], source), how.units), error


def _worst_block(state: Sequence[Tensor], blocks: int) -> Callable[[Tensor, Tensor], Tensor]:
    """A measure of the defect: the largest among the blocks, each relative to its own size.

    A block with a small β, or a direction that the data do not see, can make up nearly all of the
    state and yet nothing of a gradient. The first `blocks` tensors pair up with the next as many.
    """
    lengths = [_length(x) for x in state]

    def by_block(flat: Tensor) -> Tensor:
        sizes = torch.stack([torch.linalg.vector_norm(x, dim=1) for x in flat.split(lengths, 1)])
        if len(sizes) == blocks:
            return sizes
        return torch.cat([sizes[:blocks].hypot(sizes[blocks : 2 * blocks]), sizes[2 * blocks :]])

    def measure(defect: Tensor, w: Tensor) -> Tensor:
        sizes = by_block(w)
        return ratio(by_block(defect), sizes + _NEGLIGIBLE * sizes.amax(0)).amax(0)

    return measure


def _length(x: Tensor) -> int:
    """The number of real values in one sample."""
    return x[0].numel() * (1 + x.is_complex())


def _join(vectors: Sequence[Tensor], units: Sequence[Tensor]) -> Tensor:
    reals = [torch.view_as_real(v.resolve_conj()) if v.is_complex() else v for v in vectors]
    return torch.cat(
        [v.flatten(1) / unit[:, None] for v, unit in zip(reals, units, strict=True)], 1
    )


def _split(flat: Tensor, likes: Sequence[Tensor], units: Sequence[Tensor]) -> list[Tensor]:
    parts = flat.split([_length(x) for x in likes], 1)
    sized = [part * unit[:, None] for part, unit in zip(parts, units, strict=True)]
    return [
        torch.view_as_complex(v.reshape(*x.shape, 2)) if x.is_complex() else v.reshape(x.shape)
        for v, x in zip(sized, likes, strict=True)
    ]
