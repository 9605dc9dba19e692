"""The blocks of the constraint, as the kernels see them."""

from __future__ import annotations

import copy
from ctypes import byref, c_void_p
from typing import Any

import torch
from torch import Tensor

from ...ops.linear_map import Differences
from ...ops.space import Space
from ...prox.formulas import Formula, GroupNorm, Interval, Likelihood, Pull
from ..problem import Problem
from .arrays import (
    RANK,
    SUMS,
    Array,
    BlockLayout,
    GradientsLayout,
    Scalars,
    array,
    of_samples,
    spread,
)
from .library import Kernels

_FORMULAS = [GroupNorm, Pull, Likelihood, Interval]  # in the order of `pieces.h`


def formulas_of(problem: Problem) -> list[Formula] | None:
    """That of each block, if the kernels can take this problem.

    Each y must be one block of real signals or pictures, with a declared closed form.
    """
    space = problem.s.space
    if space.dtype.is_complex or not 3 <= space.ndim <= RANK or problem.s.proximal:
        return None
    if any(c is not None and c.any() for c in problem.c):
        return None
    formulas = []
    for part in problem.y:
        function, (linear, *others) = part.variable.function, part.variable.maps
        if others or linear.scale != 1 or part.proximal or function.per_step:
            return None
        block, formula = part.space, function.formula()
        axes = formula.axes if isinstance(formula, GroupNorm) else ()
        if formula is None or block.dtype.is_complex or not 3 <= block.ndim <= RANK:
            return None
        if any(axis > 2 or axis == block.ndim - 1 for axis in axes):
            return None
        formulas.append(formula)
    return formulas


class FusedBlock:
    """With `differences` the kernels take the block's map themselves, and so work on images."""

    def __init__(
        self, space: Space, formula: Formula, differences: Differences | None, kernels: Kernels
    ) -> None:
        self.space, self.differences, self.kernels = space, differences, kernels
        self.formula, axes = formula, formula.axes if isinstance(formula, GroupNorm) else ()
        self.groups = [1 if axis in axes else size for axis, size in enumerate(space.shape)]
        self.lead = 3 if differences or 2 in axes or space.ndim == RANK else 2
        gains = differences.gains if differences else ()
        self.terms = [
            None if x is None else x.detach().to(space.dtype).resolve_neg() for x in formula.terms()
        ]
        self.certificate: list[Tensor] = []  # ũ, q and p
        self.layout = BlockLayout(
            spread(space.shape, self.lead, 1),
            (1 in axes, 2 in axes),
            len(gains),
            bool(differences and differences.periodic),
            gains,
            _FORMULAS.index(type(formula)),
            False,
            tuple(array(x, space.shape, self.lead) for x in self.terms),
        )

    def array(self, x: Tensor | None) -> Array:
        return array(x, self.space.shape, self.lead)

    def load(
        self, beta: Tensor, v: Tensor, u: Tensor | None, v0: Tensor | None, x0: Tensor | None
    ) -> None:
        """Point at the state. `v` and `u` are contiguous, and the solver's own."""
        layout = self.layout
        layout.beta, layout.v, layout.u = of_samples(beta), self.array(v), self.array(u)
        # The kernels read raw memory, which knows nothing of a view's lazy negation.
        self.anchor = [None if x is None else x.resolve_neg() for x in (v0, x0)]
        layout.v0, layout.x0 = map(self.array, self.anchor)

    def gather(self, scalars: Scalars, into: Tensor, weighted: bool, added: bool) -> Tensor:
        """Write the target t = v + w, or ∇*t, `weighted` by β₁ and `added` to what is there."""
        given = byref(self.layout), byref(scalars), self._image(into)
        self.kernels.gather(*given, weighted, added, torch.get_num_threads())
        return into

    def update(self, scalars: Scalars, source: Tensor) -> None:
        """Steps (b) and (c), given d or, with differences, s."""
        self._call(self.kernels.update, scalars, source, None)

    def test(self, scalars: Scalars, source: Tensor) -> tuple[list[Tensor], Tensor]:
        """`update`, which also gives ũ, q and p, and their `Sums` as `(SUMS, N)`."""
        shape, layout = self.space.shape, self.layout
        if not self.certificate:
            self.certificate = [source.new_empty(shape) for _ in range(3)]
            layout.u_tilde, layout.q, layout.p = map(self.array, self.certificate)
        sums = source.new_empty(SUMS, shape[0])
        self._call(self.kernels.update, scalars, source, c_void_p(sums.data_ptr()))
        return self.certificate, sums

    def reversed(self) -> FusedBlock:
        """One whose state is the gradient of h, and whose target is α/β times that."""
        twin = copy.copy(self)
        twin.layout = BlockLayout.from_buffer_copy(self.layout)
        twin.layout.reversed = True
        return twin

    def reverse(
        self, scalars: Scalars, source: Tensor | None, r: Tensor | None, wanted: GradientsLayout
    ) -> None:
        """The adjoint of `update`, for a step whose prox had the argument `r`."""
        self.layout.r = self.array(r)
        self._call(self.kernels.reverse, scalars, source, byref(wanted))

    def _call(self, kernel: Any, scalars: Scalars, source: Tensor | None, last: Any) -> None:
        source = None if source is None else source.resolve_neg().contiguous()
        given = byref(self.layout), byref(scalars), self._image(source)
        kernel(*given, last, torch.get_num_threads())

    def _image(self, x: Tensor | None) -> Any:
        shape = () if x is None else x.shape
        return byref(array(x, shape, 2 if self.differences else self.lead))
