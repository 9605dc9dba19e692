"""Dense and sparse matrices."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._checks import as_tensor, store
from .._diagnostics import ignoring
from .._tensors import magnitude_squared, outside_transforms, per_sample, ratio
from .base import Structured
from .gram import Gram
from .linear_map import Apply, LinearMap, differentiable
from .space import Space

TOLERATED = 8.0  # the ratio of the largest to the smallest norm of a column that is left alone


class Matrix(Structured):
    """Multiplication by a matrix, y = matrix · x, which maps `(N, ..., n)` to `(N, ..., m)`.

    Args:
        matrix: `(m, n)`, or `(N, m, n)` with one for each sample. It may also be a sparse torch or
            SciPy matrix `(m, n)`, which gets no gradient.

    >>> dr.ops.Matrix(torch.tensor([[1.0, 2.0]]))(torch.tensor([[3.0, 4.0]]))
    tensor([[11.]])
    """

    matrix: Tensor
    indices: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        if hasattr(matrix, "tocsr"):
            entries = matrix.tocoo()
            places = torch.stack([as_tensor(entries.row), as_tensor(entries.col)])
            matrix = torch.sparse_coo_tensor(
                places, as_tensor(entries.data), entries.shape, check_invariants=True
            )
        matrix = as_tensor(matrix)
        self.sparse, self.size = matrix.layout != torch.strided, tuple(matrix.shape[-2:])
        if matrix.ndim != 2 and (self.sparse or matrix.ndim != 3):
            raise ValueError(f"A matrix has shape (m, n) or (N, m, n), not {tuple(matrix.shape)}.")
        if self.sparse:
            if matrix.requires_grad:
                raise ValueError("A sparse matrix gets no gradient; detach it or make it dense.")
            # Plain tensors, unlike sparse ones, survive deepcopy, DDP and safetensors.
            entries = matrix.to_sparse_coo().coalesce()
            store(self, "indices", entries.indices().clone())
            matrix = entries.values().clone()  # the compiler cannot take a sparse tensor's view
        store(self, "matrix", matrix)

    def extra_repr(self) -> str:
        return f"{self.size[0]} x {self.size[1]}"

    def _size(self, space: Space) -> tuple[int, ...]:
        matrix = space.context.given(self, "matrix")
        if matrix.shape != self.indices.shape[1:] if self.sparse else matrix.ndim not in (2, 3):
            needed = "one value for each stored entry" if self.sparse else "(m, n) or (N, m, n)"
            raise ValueError(f"The matrix has shape {tuple(matrix.shape)}; it needs {needed}.")
        return self.size if self.sparse else tuple(matrix.shape[-2:])

    def _bind(self, space: Space) -> LinearMap:
        rows, columns = self._size(space)
        if space.shape[-1] != columns:
            raise ValueError(
                f"The matrix has shape {rows, columns} but the input has shape {space.shape}; "
                f"its last axis must have {columns} entries."
            )
        codomain = space.like((*space.shape[:-1], rows))
        matrix = space.fetch(self, "matrix").to(space.dtype)
        if self.sparse:
            return self._bind_sparse(matrix, space, codomain)
        return dense_map(space.rows(matrix.reshape(-1, rows, columns), "The matrix"), space)

    def _bind_sparse(self, values: Tensor, space: Space, codomain: Space) -> LinearMap:
        rows, columns = self.indices

        def pullback(gram: Gram) -> Gram:
            diagonal = space.full(0).new_zeros(self.size[1])
            diagonal = diagonal.index_add(0, columns, magnitude_squared(values))
            return Gram("pixel", per_sample(gram.mean(), space.ndim) * diagonal, exact=False)

        products = _by_index if torch.compiler.is_compiling() else _by_rows
        return LinearMap(space, codomain, *products(rows, columns, values, self.size), pullback)

    def _domain(self, codomain: Space) -> Space:
        return codomain.like((*codomain.shape[:-1], self._size(codomain)[1]))


def dense_map(matrix: Tensor, space: Space) -> LinearMap:
    """The product with `(1, m, n)` or `(N, m, n)` matrices."""
    codomain = space.like((*space.shape[:-1], matrix.shape[1]))

    def pullback(gram: Gram) -> Gram | None:
        if gram.kind == "dense":
            return Gram("dense", gram.values @ matrix, exact=gram.exact)
        if gram.kind == "pixel" and gram.values[0].numel() == gram.values.shape[-1]:
            root = gram.values.reshape(gram.values.shape[0], -1, 1).clamp_min(1e-30).sqrt()
            return Gram("dense", root * matrix, exact=gram.exact)
        scalar = gram.diagonal("scalar", codomain)
        return Gram("dense", matrix, exact=scalar.exact).times(scalar.values)

    return LinearMap(
        space,
        codomain,
        lambda x: multiply_last(matrix, x),
        lambda y: multiply_last(matrix.mH, y),
        pullback,
    )


def multiply_last(matrix: Tensor, x: Tensor) -> Tensor:
    """Multiply the last axis of `x` by `(1, m, n)` or `(N, m, n)` matrices."""
    if matrix.shape[0] == 1:
        return x @ matrix[0].mT
    product = x.reshape(x.shape[0], -1, x.shape[-1]) @ matrix.mT
    return product.reshape(matrix.shape[0], *x.shape[1:-1], -1)


def uneven(power: Tensor, tolerated: float) -> Tensor:
    """The square roots of `power`, `(N, n)`, over their geometric mean.

    A sample whose roots differ by less than the factor `tolerated` gets ones.
    """
    used = power > 0
    logs = torch.where(used, power, 1).log() / 2
    logs = used * (logs - ratio(logs.sum(1, True), used.sum(1, True).to(logs.dtype)))
    return (((logs.amax(1, True) - logs.amin(1, True)).exp() > tolerated) * logs).exp()


def power_of_two(x: Tensor) -> Tensor:
    return torch.exp2(x.log2().round())


def _by_rows(
    rows: Tensor, columns: Tensor, values: Tensor, size: tuple[int, ...]
) -> tuple[Apply, Apply]:
    """A sparse matrix's product and its adjoint, in compressed rows."""
    with outside_transforms():
        order = columns.argsort(stable=True)
        forward = sparse_product(_compressed(rows, columns, values, size))
        transposed = values[order].conj().resolve_conj()
        adjoint = sparse_product(_compressed(columns[order], rows[order], transposed, size[::-1]))
    return differentiable(forward, adjoint), differentiable(adjoint, forward)


def _by_index(
    rows: Tensor, columns: Tensor, values: Tensor, size: tuple[int, ...]
) -> tuple[Apply, Apply]:
    """A sparse matrix's product and its adjoint by indexing, since torch's compiler takes no sparse
    tensors.
    """

    def product(x: Tensor, to: Tensor, of: Tensor, entries: Tensor, length: int) -> Tensor:
        terms = x.index_select(-1, of) * entries
        return terms.new_zeros((*x.shape[:-1], length)).index_add(-1, to, terms)

    return (
        lambda x: product(x, rows, columns, values, size[0]),
        lambda y: product(y, columns, rows, values.conj(), size[1]),
    )


def _compressed(rows: Tensor, columns: Tensor, values: Tensor, size: tuple[int, ...]) -> Tensor:
    starts = torch.searchsorted(rows.contiguous(), torch.arange(size[0] + 1, device=rows.device))
    return csr_matrix(starts, columns.contiguous(), values, size)


def csr_matrix(starts: Tensor, columns: Tensor, values: Tensor, size: tuple[int, ...]) -> Tensor:
    """A sparse CSR tensor from parts that are known to be valid."""
    with ignoring("Sparse CSR tensor support is in beta"):
        return torch.sparse_csr_tensor(starts, columns, values, size, check_invariants=False)


def sparse_product(matrix: Tensor) -> Apply:
    """Multiplication of the last axis by a sparse matrix."""

    def apply(x: Tensor) -> Tensor:
        if x.is_complex() and not matrix.is_complex():
            return torch.complex(apply(x.real), apply(x.imag))
        vectors = x.reshape(-1, x.shape[-1]).resolve_conj().contiguous()
        product = matrix @ vectors[0] if len(vectors) == 1 else (matrix @ vectors.T.contiguous()).T
        return product.reshape(*x.shape[:-1], -1)

    return apply
