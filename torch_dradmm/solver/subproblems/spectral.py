"""Linear systems that one fast transform makes diagonal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._tensors import per_sample, total
from ...ops.gram import Basis, Gram
from .base import LinearSystem, Minimiser, Request, SubproblemParameters, Variable

_NAMES = {"fourier": "FFT", "cosine": "DCT", "coupled": "block FFT"}


def spectral_inverse(basis: Basis, values: Tensor) -> Tensor:
    """The pseudo-inverse of an operator, from its eigenvalues in `basis`."""
    if basis.kind != "coupled":
        return torch.where(values > 0, values, torch.inf).reciprocal()
    eye = torch.eye(values.shape[-1], dtype=values.real.dtype, device=values.device)
    unused = values.diagonal(0, -2, -1).real == 0
    return torch.linalg.inv_ex(values + unused[..., None] * eye).inverse.movedim((-2, -1), (2, 3))


def spectral_multiply(basis: Basis, gain: Tensor, spectrum: Tensor) -> Tensor:
    """Apply what `spectral_inverse` returned."""
    if basis.kind != "coupled":
        return gain * spectrum
    columns = zip(gain.unbind(3), spectrum.unsqueeze(2).unbind(3), strict=True)
    return total([column * field for column, field in columns])


class Spectral(LinearSystem):
    """Solve with one forward and one inverse transform, and one more pair for each convolution."""

    def __init__(self, variable: Variable, grams: Sequence[Gram | None], basis: Basis) -> None:
        super().__init__(variable, grams)
        self.basis, self.name = basis, _NAMES.get(basis.kind, "diagonal")
        # A convolution is applied to the spectrum, which saves transforming there and back.
        self.transfers = [
            linear.transfer if basis.kind == "fourier" else None for linear in variable.maps
        ]
        self.spatial = [i for i, transfer in enumerate(self.transfers) if transfer is None]
        self.pull = None if self.pull is None else basis.analyse(self.pull)

    def _inverse_spectrum(self, parameters: SubproblemParameters) -> Tensor:
        terms = self._weighted_grams(parameters, self.grams)
        values = total([self.basis.eigenvalues(gram, self.space) for gram in terms])
        return spectral_inverse(self.basis, values)

    def inverse(self, parameters: SubproblemParameters, right: Tensor) -> Tensor:
        gain, spectrum = self._inverse_spectrum(parameters), self.basis.analyse(right)
        return self.basis.synthesise(spectral_multiply(self.basis, gain, spectrum), self.space)

    def factor(self, parameters: SubproblemParameters) -> Any:
        inverse = self._inverse_spectrum(parameters)
        offset = None if self.pull is None else spectral_multiply(self.basis, inverse, self.pull)
        # The spatial terms are summed in units of the first penalty, which then costs no pass.
        unit = parameters.penalties[self.spatial[0] if self.spatial else 0]
        shares = [per_sample(p / unit, self.space.ndim) for p in parameters.penalties]
        gain = (inverse * per_sample(unit, inverse.ndim)).contiguous()
        if self.basis.kind == "fourier":
            gain = gain.to(self.space.complex)  # torch multiplies like dtypes faster
        gains = [
            None if transfer is None else gain * share * transfer.conj()
            for transfer, share in zip(self.transfers, shares, strict=True)
        ]
        metric = self.variable.metric
        pull = None if metric is None else per_sample(parameters.damping / unit, self.space.ndim)
        return offset, gain, gains, shares, pull

    def solve(self, factors: Any, request: Request) -> Minimiser:
        spectrum, gain, gains, shares, pull = factors
        right = self._spatial_sum(shares, pull, request)
        if right is not None:
            spectrum = self._accumulate(spectrum, gain, right)
        for own, target in zip(gains, request.targets, strict=True):
            if own is not None:
                spectrum = self._accumulate(spectrum, own, target)
        point = self.basis.synthesise(spectrum, self.space)
        images = [
            linear(point)
            if transfer is None
            else self.basis.synthesise(spectrum * transfer, self.space)
            for linear, transfer in zip(self.variable.maps, self.transfers, strict=True)
        ]
        return self._minimiser(point, request, images=images)

    def _spatial_sum(
        self, shares: list[Tensor], pull: Tensor | None, request: Request
    ) -> Tensor | None:
        right = None
        for i in self.spatial:
            term = self.variable.maps[i].transposed(request.targets[i])
            right = term if right is None else torch.addcmul(right, shares[i], term)
        if pull is not None and self.variable.metric is not None:
            term = pull * self.variable.metric(request.centre)
            right = term if right is None else right + term
        return right

    def _accumulate(self, base: Tensor | None, gain: Tensor, v: Tensor) -> Tensor:
        """base + gain · (the transform of v)."""
        spectrum = self.basis.analyse(v)
        # ONNX has no complex `addcmul`.
        if base is not None and self.basis.kind != "coupled" and not torch.compiler.is_compiling():
            return torch.addcmul(base, gain, spectrum)
        product = spectral_multiply(self.basis, gain, spectrum)
        return product if base is None else product + base
