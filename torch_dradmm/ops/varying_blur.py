"""A blur that varies across the picture.

The PSFs are interpolated as by Nagy and O'Leary, "Restoring Images Degraded by Spatially Variant
Blur", and applied by overlap and add as in Hirsch et al.'s "Efficient Filter Flow".
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional as F

from .._checks import require, store
from .._tensors import Memo, magnitude_squared
from .base import Structured
from .blur import require_fit, transfer_function
from .gram import Gram
from .linear_map import Apply, LinearMap
from .space import Space
from .transforms import fast_size


class VaryingBlur(Structured):
    """A blur that varies across the picture: y = Σₖ grid[k] ∗ (wₖ · x), with bilinear weights wₖ.

    It maps `(N, C, H, W)` to the same shape. Beyond the frame the scene repeats its last pixels,
    and nothing wraps around; `deblur` solves for that part instead.

    Args:
        grid: The kernels at the centres of equal cells: `(rows, columns, h, w)`, or `(N, rows,
            columns, h, w)` with a grid for each sample. Each is centred at `size // 2`, and is used
            as given.

    >>> grid = torch.tensor([[[[1.0, 0, 0]], [[0, 0, 1]]]])  # leftwards, and then rightwards
    >>> dr.ops.VaryingBlur(grid)(torch.tensor([[[[0.0, 1, 0, 0, 0, 0, 2, 0]]]])).round().abs()
    tensor([[[[1., 0., 0., 0., 0., 0., 0., 2.]]]])
    """

    grid: Tensor

    def __init__(self, grid: Tensor | ArrayLike) -> None:
        super().__init__()
        require_grid(store(self, "grid", grid))

    def extra_repr(self) -> str:
        return f"grid={tuple(self.grid.shape)}"

    def _bind(self, space: Space) -> LinearMap:
        grid = self._fetched(space)
        (height, width), (h, w) = space.shape[2:], grid.shape[-2:]
        top, left, bottom, right = (h - 1) // 2, (w - 1) // 2, h // 2, w // 2
        cells = _Cells(grid, (height, width), (-top, -left), (height + h - 1, width + w - 1))

        def forward(x: Tensor) -> Tensor:
            full = cells.spread(F.pad(x, (left, right, top, bottom), "replicate"))
            return full[..., h - 1 : h - 1 + height, w - 1 : w - 1 + width]

        def adjoint(y: Tensor) -> Tensor:
            x = cells.gathered(F.pad(y, (w - 1, w - 1, h - 1, h - 1)))
            for axis, before, size in ((2, top, height), (3, left, width)):
                place = (torch.arange(x.shape[axis], device=x.device) - before).clamp(0, size - 1)
                x = x.narrow(axis, 0, size).mul(0).index_add(axis, place, x)
            return x

        return _linear_map(space, grid, forward, adjoint)

    def _fetched(self, space: Space) -> Tensor:
        if space.ndim != 4:
            raise ValueError(f"VaryingBlur takes pictures (N, C, H, W), not shape {space.shape}.")
        grid = space.fetch(self, "grid")
        require_grid(grid, named=False)
        require_fit(tuple(grid.shape[-2:]), space.shape[2:])
        return space.rows(grid if grid.ndim == 5 else grid[None], "The grid")


class FramedBlur(VaryingBlur):
    """`VaryingBlur` on a periodic grid, whose corner holds `shown` pixels of the `frame` from
    `origin` on.
    """

    def __init__(
        self, grid: Tensor, frame: Sequence[int], origin: Sequence[int], shown: Sequence[int]
    ) -> None:
        Structured.__init__(self)
        self.register_buffer("grid", grid)
        self.frame, self.origin, self.shown = frame, origin, shown

    def _bind(self, space: Space) -> LinearMap:
        def by_schurs_test() -> Tensor:
            """A bound on ‖A‖²: the largest sum of a row times the largest sum of a column."""
            sizes = grid.abs()
            ones = sizes.new_ones(space.shape[0], 1, *space.shape[2:])
            return self._maps(sizes, space)[0](ones).amax((1, 2, 3)) * sizes.sum((3, 4)).amax(
                (1, 2)
            )

        grid = self._fetched(space)
        return replace(
            _linear_map(space, grid, *self._maps(grid, space)), norm_bound=by_schurs_test
        )

    def _maps(self, grid: Tensor, space: Space) -> tuple[Apply, Apply]:
        sizes = space.shape[2:]
        # The opposite edges meet in the middle of the margin.
        lead = [(size - shown) // 2 for size, shown in zip(sizes, self.shown, strict=True)]
        starts = [origin - own for origin, own in zip(self.origin, lead, strict=True)]
        cells, (h, w) = _Cells(grid, self.frame, starts, sizes), grid.shape[-2:]
        lag = lead[0] + h // 2, lead[1] + w // 2

        def forward(x: Tensor) -> Tensor:
            y = cells.spread(x.roll(lead, (2, 3)))
            for axis, size in enumerate(sizes, 2):
                y, beyond = y.narrow(axis, 0, size), y.narrow(axis, size, y.shape[axis] - size)
                y.narrow(axis, 0, beyond.shape[axis]).add_(beyond)
            return y.roll((-lag[0], -lag[1]), (2, 3))

        def adjoint(y: Tensor) -> Tensor:
            full = F.pad(y.roll(lag, (2, 3)), (0, w - 1, 0, h - 1), "circular")
            return cells.gathered(full).roll((-lead[0], -lead[1]), (2, 3))

        return forward, adjoint


def middle_of(grid: Tensor) -> Tensor:
    """The PSF at the middle of the picture, `(..., h, w)`."""
    rows, columns = (slice((n - 1) // 2, n // 2 + 1) for n in grid.shape[-4:-2])
    return grid[..., rows, columns, :, :].mean((-4, -3))


def require_grid(grid: Tensor, named: bool = True) -> None:
    """Refuse a grid with an empty kernel. With `named`, wait for the device to say which one."""
    if grid.ndim not in (4, 5) or grid.is_complex():
        raise ValueError(
            "A grid of PSFs is real, with shape (rows, columns, h, w) or (N, rows, columns, h, w), "
            f"not {tuple(grid.shape)}; for a single PSF use Blur."
        )
    values = grid.detach() * 1.0
    filled = values.sum((-2, -1)).abs() > 1e-6 * values.abs().sum((-2, -1))
    message = "A PSF of the grid is empty or sums to zero; copy a neighbour's there."
    if named and not filled.all():
        *sample, row, column = (~filled).nonzero()[0].tolist()
        where = f"row {row}, column {column}" + "".join(f" of sample {n}" for n in sample)
        message = message.replace("A PSF", f"The PSF in {where}")
    require(filled, message, named)


def _linear_map(space: Space, grid: Tensor, forward: Apply, adjoint: Apply) -> LinearMap:
    """The map for a grid of kernels, with their mean power spectrum as its preconditioner."""

    known: Memo[Tensor] = Memo()

    def power() -> Tensor:
        sizes = [2 * n for n in grid.shape[-2:]]
        own = magnitude_squared(torch.fft.rfft2(grid, sizes)).mean((1, 2))
        lags = torch.fft.irfft2(own, sizes).roll([n // 2 for n in sizes], (1, 2))[:, None]
        for axis, most in enumerate(space.shape[2:], 2):
            size = min(lags.shape[axis], most)
            lags = lags.narrow(axis, lags.shape[axis] // 2 - size // 2, size)
        return transfer_function(lags, 2, space).real.abs()

    def pullback(gram: Gram) -> Gram:
        return replace(gram.diagonal("fourier", space, 2).weighted(known(power)), exact=False)

    if space.dtype.is_complex:
        forward, adjoint = _by_parts(forward), _by_parts(adjoint)
    return LinearMap(space, space, forward, adjoint, pullback)


def _by_parts(apply: Apply) -> Apply:
    return lambda x: torch.complex(apply(x.real), apply(x.imag))


class _Cells:
    """The full convolution of `sizes` pixels, which begin at `starts` within the `frame`."""

    def __init__(
        self, grid: Tensor, frame: Sequence[int], starts: Sequence[int], sizes: Sequence[int]
    ) -> None:
        self.sizes, self.reach = sizes, [n - 1 for n in grid.shape[-2:]]
        rows, columns = (
            _windows(*axis, grid)
            for axis in zip(grid.shape[1:3], frame, starts, sizes, strict=True)
        )
        self.cells = []
        for (row, top, down), (column, left, across) in itertools.product(rows, columns):
            window = down[:, None] * across
            padded = [fast_size(n + more) for n, more in zip(window.shape, self.reach, strict=True)]
            spectrum = torch.fft.rfft2(grid[:, row, column, None], padded)
            self.cells.append((top, left, window, padded, spectrum))

    def spread(self, x: Tensor) -> Tensor:
        y = x.new_zeros(*x.shape[:2], *map(sum, zip(self.sizes, self.reach, strict=True)))
        for top, left, window, padded, spectrum in self.cells:
            (height, width), (h, w) = window.shape, self.reach
            part = x[..., top : top + height, left : left + width] * window
            part = torch.fft.irfft2(torch.fft.rfft2(part, padded) * spectrum, padded)
            y[..., top : top + height + h, left : left + width + w].add_(
                part[..., : height + h, : width + w]
            )
        return y

    def gathered(self, y: Tensor) -> Tensor:
        x = y.new_zeros(*y.shape[:2], *self.sizes)
        for top, left, window, padded, spectrum in self.cells:
            (height, width), (h, w) = window.shape, self.reach
            part = y[..., top : top + height + h, left : left + width + w]
            part = torch.fft.irfft2(torch.fft.rfft2(part, padded) * spectrum.conj(), padded)
            x[..., top : top + height, left : left + width].addcmul_(
                part[..., :height, :width], window
            )
        return x


def _windows(
    count: int, frame: int, start: int, size: int, like: Tensor
) -> list[tuple[int, int, Tensor]]:
    """For each cell that overlaps the range: its index, its first pixel, and its weight at each
    pixel.
    """
    cell, found = frame / count, []
    place = (torch.arange(size, dtype=like.dtype, device=like.device) + start + 0.5) / cell - 0.5
    for index in range(count):
        first = max(math.floor((index - 0.5) * cell) - start, 0) if index else 0
        last = min(math.ceil((index + 1.5) * cell) - start, size) if index < count - 1 else size
        if first < last:
            share = 1 - (place[first:last].clamp(0, count - 1) - index).abs()
            found.append((index, first, share.relu()))
    return found
