"""The declared structure of a Gram operator A*A, from which subproblem solvers are chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from .._tensors import magnitude_squared, per_sample, sample_mean
from .cosine import cosine
from .space import Space
from .transforms import fourier, inverse_fourier

Kind = Literal["scalar", "pixel", "fourier", "cosine", "coupled", "dense"]


@dataclass(frozen=True, eq=False)
class Gram:
    """A positive semidefinite operator. Dimension 0 of `values` has length 1 or N.

    | kind | values |
    |---|---|
    | scalar | `(N,)`, a multiple of the identity |
    | pixel, fourier, cosine | the diagonal in that basis, taken over the last `ndim` axes |
    | coupled | `(..., k, k)`: for each frequency, a matrix among the k fields on axis 2 |
    | dense | `(N, m, n)`: a factor F of F*F, which acts on the last axis |

    One that is not `exact` only resembles the operator, and serves as a preconditioner.
    """

    kind: Kind
    values: Tensor
    ndim: int = 0
    exact: bool = True

    def with_values(self, values: Tensor) -> Gram:
        return Gram(self.kind, values, self.ndim, self.exact)

    def times(self, factor: Tensor) -> Gram:
        """Scale by `(N,)` non-negative factors."""
        factor = factor.sqrt() if self.kind == "dense" else factor
        return self.with_values(self.values * per_sample(factor, self.values.ndim))

    def mean(self) -> Tensor:
        """Roughly the mean eigenvalue, `(N,)`."""
        if self.kind == "dense":
            return sample_mean(magnitude_squared(self.values)) * self.values.shape[1]
        if self.kind == "coupled":
            return sample_mean(self.values.diagonal(0, -2, -1).real)
        return sample_mean(self.values)

    def diagonal(self, kind: Kind, space: Space, ndim: int = 0) -> Gram:
        """This operator in the basis `kind`: exact if it is diagonal there, else its mean."""
        if self.kind == kind:
            return Gram(kind, self.values, max(ndim, self.ndim), self.exact)
        exact = self.exact and self.kind == "scalar"
        rank = 1 if kind == "scalar" else space.ndim
        return Gram(kind, per_sample(self.mean(), rank), ndim, exact)

    def weighted(self, weights: Tensor) -> Gram:
        """Multiply by weights that are diagonal in the same basis."""
        return self.with_values(self.values * weights)


@dataclass(frozen=True)
class Basis:
    """A transform in which several Gram operators are diagonal together."""

    kind: Kind
    ndim: int

    @staticmethod
    def shared(grams: Sequence[Gram | None]) -> Basis | None:
        """The basis that diagonalises all of `grams` exactly, if there is one."""
        known = [gram for gram in grams if gram is not None and gram.exact]
        kinds: list[Kind] = [gram.kind for gram in known if gram.kind != "scalar"]
        kinds = kinds or ["scalar"]
        ranks = [gram.ndim for gram in known if gram.kind != "scalar"] or [0]
        if len(known) < len(grams) or kinds[0] == "dense" or any(k != kinds[0] for k in kinds):
            return None
        return Basis(kinds[0], max(ranks))

    @staticmethod
    def nearest(grams: Sequence[Gram]) -> Basis:
        """The basis for a preconditioner. A transform's eigenvalues vary the most, so it leads."""
        transforms = [gram for gram in grams if gram.kind not in ("scalar", "pixel", "dense")]
        leading = transforms or [gram for gram in grams if gram.kind == "pixel"]
        ndim = max([0] + [gram.ndim for gram in leading])
        kinds: list[Kind] = [gram.kind for gram in leading if gram.ndim == ndim]
        return Basis(kinds[0] if kinds else "scalar", ndim)

    def analyse(self, x: Tensor) -> Tensor:
        if self.kind in ("fourier", "coupled"):
            return fourier(x, self.ndim)
        return cosine(x, self.ndim) if self.kind == "cosine" else x

    def synthesise(self, z: Tensor, space: Space) -> Tensor:
        if self.kind in ("fourier", "coupled"):
            return inverse_fourier(z, self.ndim, space)
        return cosine(z, self.ndim, inverse=True) if self.kind == "cosine" else z

    def eigenvalues(self, gram: Gram, space: Space) -> Tensor:
        """The values of `gram` in this basis, shaped to broadcast against `analyse`."""
        if self.kind == "coupled" and gram.kind != "coupled":
            eye = torch.eye(space.shape[2], dtype=space.real, device=space.device)
            return per_sample(gram.mean(), space.ndim + 1) * eye
        kind = "pixel" if self.kind == "scalar" else self.kind
        return gram.diagonal(kind, space).values
