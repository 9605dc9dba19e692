"""The declared structure of a Gram operator A*A, from which subproblem solvers are chosen."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from .._tensors import magnitude_squared, per_sample, sample_mean
from .cosine import cosine, cosine_frequencies
from .space import Space
from .transforms import fourier, frequencies, inverse_fourier

Kind = Literal["scalar", "pixel", "fourier", "cosine", "coupled", "channels", "banded", "dense"]


@dataclass(frozen=True, eq=False)
class Gram:
    """A positive semidefinite operator. Dimension 0 of `values` has length 1 or N.

    | kind | values |
    |---|---|
    | scalar | `(N,)`, a multiple of the identity |
    | pixel, fourier, cosine | the diagonal in that basis, taken over the last `ndim` axes |
    | coupled | `(..., k, k)`: for each frequency, a matrix among the k fields on axis 2 |
    | channels | `(N, m, C, ...)`: for each frequency, a factor F of F*F among the channels |
    | banded | the weights W of D*WD, where D takes differences of order `ndim` on the last axis |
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
        factor = factor.sqrt() if self.kind in ("dense", "channels") else factor
        return self.with_values(self.values * per_sample(factor, self.values.ndim))

    def mean(self) -> Tensor:
        """Roughly the mean eigenvalue, `(N,)`."""
        if self.kind in ("dense", "channels"):
            return sample_mean(magnitude_squared(self.values)) * self.values.shape[1]
        if self.kind == "banded":
            return sample_mean(self.values) * math.comb(2 * self.ndim, self.ndim)
        if self.kind == "coupled":
            return sample_mean(self.values.diagonal(0, -2, -1).real)
        return sample_mean(self.values)

    def diagonal(self, kind: Kind, space: Space, ndim: int = 0) -> Gram:
        """This operator as a diagonal in the basis `kind`.

        It is an approximation unless it is diagonal there.
        """
        if self.kind == kind:
            return Gram(kind, self.values, max(ndim, self.ndim), self.exact)
        if (self.kind, kind) == ("channels", "fourier"):
            return Gram(kind, magnitude_squared(self.values).sum(1), self.ndim, exact=False)
        if self.kind == "banded" and kind in ("fourier", "cosine"):
            angles = (frequencies if kind == "fourier" else cosine_frequencies)(space, -1)
            symbol = (2 * torch.sin(angles / 2)) ** (2 * self.ndim)
            weight = per_sample(sample_mean(self.values), space.ndim)
            return Gram(kind, weight * symbol, max(ndim, 1), exact=False)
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
        mixed_kinds = any(kind != kinds[0] for kind in kinds)
        if len(known) < len(grams) or mixed_kinds or kinds[0] in ("dense", "channels", "banded"):
            return None
        return Basis(kinds[0], max(ranks))

    @staticmethod
    def nearest(grams: Sequence[Gram]) -> Basis:
        """The best basis for a preconditioner.

        A transform is preferred, since its eigenvalues vary most.
        """
        bases = [_nearest_basis(gram) for gram in grams]
        transforms = [basis for basis in bases if basis.kind not in ("scalar", "pixel", "dense")]
        leading = transforms or [basis for basis in bases if basis.kind == "pixel"]
        ndim = max([0] + [basis.ndim for basis in leading])
        widest = [basis for basis in leading if basis.ndim == ndim]
        return widest[0] if widest else Basis("scalar", 0)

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


def _nearest_basis(gram: Gram) -> Basis:
    if gram.kind == "banded":
        return Basis("cosine", 1)
    return Basis("fourier" if gram.kind == "channels" else gram.kind, gram.ndim)


def mixed(matrices: Tensor, spectra: Tensor) -> Tensor:
    """Multiply `matrices` `(N, m, C, ...)` by `spectra` `(N, C, ...)` at each frequency."""
    product = matrices * spectra.unsqueeze(1)
    return product[:, :, 0] if matrices.shape[2] == 1 else product.sum(2)


def unmixed(matrices: Tensor, spectra: Tensor) -> Tensor:
    """The adjoint of `mixed`."""
    return mixed(matrices.transpose(1, 2).conj(), spectra)
