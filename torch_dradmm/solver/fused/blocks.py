"""Which problems the fused kernels take, and their blocks in the kernels' six axes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...ops.linear_map import Differences
from ...prox.formulas import ClampedQuadratic, Formula, GroupNorm
from ..problem import Problem
from .backend import Block

RANK = 6


def formulas_of(problem: Problem) -> list[Formula] | None:
    """The closed-form prox of each block, or None if the kernels cannot solve this problem."""
    space, given = problem.s.space, [c for c in problem.c if c is not None]
    if problem.s.proximal or not all(space.is_known_zero(c) for c in given):
        return None
    formulas = []
    for part in problem.y:
        function, (linear, *others) = part.variable.function, part.variable.maps
        if others or linear.scale != 1 or part.proximal or function.per_step:
            return None
        formula, ndim = function.formula(), part.space.ndim
        if formula is None or ndim > RANK:
            return None
        if any(axis > 2 or axis == ndim - 1 for axis in group_axes(formula)):
            return None
        formulas.append(formula)
    return formulas


def group_axes(formula: Formula) -> tuple[int, ...]:
    return formula.axes if isinstance(formula, GroupNorm) else ()


def padded(values: Sequence[int], lead: int, filler: int) -> tuple[int, ...]:
    """Sizes or strides for `RANK` axes: the first `lead` stay first, and the others go last."""
    return (*values[:lead], *[filler] * (RANK - len(values)), *values[lead:])


def describe(
    problem: Problem, index: int, formula: Formula, differences: Differences | None
) -> Block:
    """Describe the block at `index`, whose function has that `formula`, for a back end."""
    space, function = problem.blocks[index], problem.block_functions[index]
    axes, parts = group_axes(formula), 1 + space.dtype.is_complex
    is_vector = not (axes or differences) and math.prod(space.shape[2:]) == 1

    def six_axes(shape: Sequence[int]) -> tuple[int, ...]:
        if is_vector:
            return padded(shape[:2], 1, 1)
        return padded(shape, 3 if differences or 2 in axes else 2, 1)

    def real_term(x: Tensor, is_value: bool) -> Tensor:
        x = x.detach().reshape(six_axes((1,) * (space.ndim - x.ndim) + x.shape))
        if parts == 2 and is_value:
            x = x.to(space.dtype).resolve_conj().expand(*x.shape[:-1], width)
            return torch.view_as_real(x).flatten(-2)
        x = x.to(space.real).resolve_neg()  # kernels know nothing of a view's lazy negation
        return x if parts == 1 or x.shape[-1] == 1 else torch.stack([x, x], -1).flatten(-2)

    *outer, width = six_axes(space.shape)
    terms = [
        None if x is None else real_term(x, is_value_term(formula, slot))
        for slot, x in enumerate(formula.terms())
    ]
    terms += [None] * (4 - len(terms))
    size = (*outer, parts * width)
    grouped = 1 in axes, 2 in axes
    return Block(index, size, parts, grouped, differences, type(formula), function, terms)


def is_value_term(formula: Formula, slot: int) -> bool:
    """Whether the term is complex in a complex block. The others apply to both parts alike."""
    return isinstance(formula, ClampedQuadratic) and slot == 0


def dense(x: Tensor) -> Tensor:
    """`x` as plain contiguous memory, copied only if it is not that already."""
    if x.is_conj() or x.is_neg():
        x = x.resolve_conj().resolve_neg()
    return x.contiguous()
