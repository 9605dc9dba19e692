"""Linear systems that the FFT turns into a small matrix among the channels for each frequency.

Where the filter banks have fewer outputs than inputs, Woodbury's identity leaves a matrix among the
outputs. See Wohlberg, "Efficient Algorithms for Convolutional Sparse Representations".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._tensors import magnitude_squared, per_sample, ratio, total
from ...ops.gram import Basis, Gram, mixed, unmixed
from .base import LinearSystem, Minimiser, Request, SubproblemParameters, Variable

_FEW_CHANNELS = 16  # with more, matrices among them would dwarf a wide bank itself


def _outputs(grams: Sequence[Gram]) -> int:
    return sum(gram.values.shape[1] for gram in grams if gram.kind == "channels")


def _is_wide_and_regular(grams: Sequence[Gram], channels: int) -> bool:
    return _outputs(grams) < channels and any(gram.kind == "scalar" for gram in grams)


def mixes_channels(grams: Sequence[Gram], shape: tuple[int, ...]) -> bool:
    """Whether `ChannelSystem` solves a sum of these exact `grams`."""
    kinds = [gram.kind for gram in grams]
    if "channels" not in kinds or any(k not in ("channels", "fourier", "scalar") for k in kinds):
        return False
    is_small = shape[1] <= max(_FEW_CHANNELS, _outputs(grams))
    return is_small or _is_wide_and_regular(grams, shape[1])


class ChannelSystem(LinearSystem):
    """At each frequency the system is diag(d) + F*F, where F stacks the banks' matrices."""

    name = "block FFT"

    def __init__(self, variable: Variable, grams: Sequence[Gram | None]) -> None:
        super().__init__(variable, grams)
        known = [gram for gram in grams if gram is not None]
        self.basis = Basis("fourier", self.space.ndim - 2)
        self.by_woodbury = _is_wide_and_regular(known, self.space.shape[1])
        self.is_regular = any(gram.kind == "scalar" for gram in known)
        self.factorises = not self.is_regular
        self.pull = None if self.pull is None else self.basis.analyse(self.pull)

    def dictionary(self) -> int | None:
        """The index of the only term that is a filter bank with one output, or None.

        That term must be the fit or, without a fit, a block. All others must treat the channels
        alike.
        """
        grams, maps = [gram for gram in self.grams if gram is not None], self.variable.maps
        index, *others = [i for i, gram in enumerate(grams) if gram.kind == "channels"]
        shapes = [gram.values.shape for gram in grams if gram.kind != "scalar"]
        if others or not self.by_woodbury or any(shape[1] > 1 for shape in shapes):
            return None
        if self.quadratic is not None:
            return index if index == len(maps) else None
        return index if maps[index].mixing is not None else None

    def _inverse_of_spectra(self, parameters: SubproblemParameters) -> Callable[[Tensor], Tensor]:
        terms, space = self._weighted_grams(parameters, self.grams), self.space
        banks = [gram.values for gram in terms if gram.kind == "channels"]
        rows = max(len(bank) for bank in banks)
        F = banks[0] if len(banks) == 1 else torch.cat([_expanded(x, rows) for x in banks], 1)
        rest = [self.basis.eigenvalues(gram, space) for gram in terms if gram.kind != "channels"]
        d = total(rest) if rest else space.full(0).reshape([1] * space.ndim)
        return _by_outputs(F, d) if self.by_woodbury else _by_inputs(F, d, self.is_regular)

    def inverse(self, parameters: SubproblemParameters, right: Tensor) -> Tensor:
        spectrum = self._inverse_of_spectra(parameters)(self.basis.analyse(right))
        return self.basis.synthesise(spectrum, self.space)

    def factor(self, parameters: SubproblemParameters) -> Any:
        return parameters, self._inverse_of_spectra(parameters)

    def solve(self, factors: Any, request: Request) -> Minimiser:
        """Solve the system.

        Blocks that are filter banks are applied to the spectrum, which saves FFTs.
        """
        (parameters, invert), basis, maps = factors, self.basis, self.variable.maps
        spectra, spatial = [] if self.pull is None else [self.pull], []
        for penalty, linear, t in zip(parameters.penalties, maps, request.targets, strict=True):
            if linear.mixing is None:
                spatial.append(self._scaled(penalty, linear.transposed(t)))
            else:
                spectra.append(unmixed(linear.mixing, self._scaled(penalty, basis.analyse(t))))
        if self.proximal:
            metric = self.metric(parameters, request.centre)
            spatial.append(self._scaled(parameters.damping, metric))
        spectrum = invert(total([*spectra, basis.analyse(total(spatial))] if spatial else spectra))
        point = basis.synthesise(spectrum, self.space)
        images = [
            linear(point)
            if linear.mixing is None
            else basis.synthesise(mixed(linear.mixing, spectrum), self.space)
            for linear in maps
        ]
        return self._minimiser(point, request, images=images)


def _expanded(x: Tensor, rows: int) -> Tensor:
    return x.expand(rows, *x.shape[1:])


def _as_matrices(x: Tensor) -> Tensor:
    return x.movedim((1, 2), (-2, -1))


def _as_mixing(matrices: Tensor) -> Tensor:
    return matrices.movedim((-2, -1), (1, 2)).contiguous()


def _by_outputs(F: Tensor, d: Tensor) -> Callable[[Tensor], Tensor]:
    """The inverse (D + F*F)⁻¹ = D⁻¹ − (FD⁻¹)*·(I + FD⁻¹F*)⁻¹·FD⁻¹.

    Where D is zero, as with a fit of weight 0, it is the pseudo-inverse F*·(FF*)⁻²·F.
    """
    reciprocal, regular = ratio(torch.ones_like(d), d), (d > 0).any(1, keepdim=True)
    scaled = F * torch.where(regular, reciprocal, 1).unsqueeze(1)
    if F.shape[1] == 1:
        small = _as_matrices((scaled * F.conj()).real.sum(2, keepdim=True))
    else:
        small = _as_matrices(scaled) @ _as_matrices(F).mH
    regular = _as_matrices(regular.unsqueeze(1))
    power = magnitude_squared(F).detach().flatten(1).amax(1)
    ridge = torch.where(regular, 1, per_sample(torch.finfo(d.dtype).eps * power, small.ndim))
    small = small + ridge * torch.eye(F.shape[1], dtype=d.dtype, device=F.device)
    inverse = 1 / small if F.shape[1] == 1 else torch.linalg.inv_ex(small).inverse
    gain = _as_mixing(torch.where(regular, inverse, -inverse @ inverse))

    def invert(right: Tensor) -> Tensor:
        return right * reciprocal - unmixed(scaled, mixed(gain, mixed(scaled, right)))

    return invert


def _by_inputs(F: Tensor, d: Tensor, is_regular: bool) -> Callable[[Tensor], Tensor]:
    matrices = _as_matrices(F)
    diagonal = d.movedim(1, -1).expand(len(d), *d.shape[2:], F.shape[2])
    system = matrices.mH @ matrices + torch.diag_embed(diagonal)
    if is_regular:
        inverse = _as_mixing(torch.linalg.inv_ex(system).inverse)
    else:
        inverse = _as_mixing(torch.linalg.pinv(system, hermitian=True))
    return lambda right: mixed(inverse, right)
