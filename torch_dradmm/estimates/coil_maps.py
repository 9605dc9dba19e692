"""Coil sensitivities from the fully sampled middle of k-space.

The method is that of Uecker et al., "ESPIRiT: an eigenvalue approach to autocalibrating parallel
MRI" (2014). Where a body folds over the field of view, two of its parts share a pixel, and each has
its own set of maps.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from .._tensors import magnitude_squared

_LARGEST, _SMALLEST, _KERNEL = 24, 8, 6
_SIGNAL = 0.02  # of the largest singular value
_INSIDE = 0.9  # the least eigenvalue of a pixel that the coils see
_ROUNDS, _ENTRIES = 12, 2**22
_NEAR, _CLEARLY = 2, 10  # samples, by which coils move an echo; a ratio of powers


@torch.no_grad()
def coil_maps(kspace: Tensor, mask: Tensor) -> Tensor:
    """Two orthogonal sets `(2, coils, H, W)` for centred k-space `(coils, H, W)`.

    Each has unit norm, or is zero where it finds no signal.
    """
    calibration = _calibration(kspace, mask.expand(kspace.shape).all(0))
    coils, side = len(kspace), min(_KERNEL, min(calibration.shape[1:]) // 2)
    patches = calibration.unfold(1, side, 1).unfold(2, side, 1).permute(0, 3, 4, 1, 2)
    basis, sizes, _ = torch.linalg.svd(patches.flatten(3).flatten(0, 2), full_matrices=False)
    basis = basis[:, sizes > _SIGNAL * sizes[0]].reshape(coils, side, side, -1)
    # The projection on that basis, averaged over its positions, is a convolution among the coils.
    lags = kspace.new_zeros(2 * side - 1, 2 * side - 1, coils, coils)
    for i in range(side):
        for j in range(side):
            shares = torch.einsum("aijk,bk->ijab", basis, basis[:, i, j].conj()) / side**2
            lags[side - 1 - i : 2 * side - 1 - i, side - 1 - j : 2 * side - 1 - j] += shares
    down, across = (_waves(len(lags), size, kspace) for size in kspace.shape[1:])
    rows = torch.einsum("xj,ijab->ixab", across, lags)
    left, right = map(_waves, calibration.shape[1:], kspace.shape[1:], [kspace] * 2)
    rough = (left @ calibration @ right.T).permute(1, 2, 0).contiguous()
    count = math.ceil(_ENTRIES / rows[0].numel())
    parts = zip(down.split(count), rough.split(count), strict=True)
    # Phases refer to the coils' strongest combination, which has no zeros inside the body.
    first, second = torch.linalg.svd(calibration.flatten(1), full_matrices=False)[0].T[:2]
    found = []
    for wave, start in parts:
        matrices = torch.tensordot(wave, rows, 1)
        main, value = _strongest(matrices, start)
        rest = matrices - value[..., None] * main[..., None] * main[..., None, :].conj()
        folded, own = _strongest(rest, second.expand_as(start))
        folded = folded - main * (main.conj() * folded).sum(-1, keepdim=True)
        main = main * torch.sgn(main @ first.conj()).conj()[..., None]
        found.append(torch.stack([main * (value > _INSIDE), folded * (own > _INSIDE)]))
    return torch.cat(found, 1).permute(0, 3, 1, 2).contiguous()


@torch.no_grad()
def echo_offsets(kspace: Tensor) -> Tensor:
    """The offset `(N, 2)` of the peak of centred k-space `(N, coils, H, W)`; 0 if it is small.

    A pattern in the body can exceed the echo along one axis, but leaves most power in the middle.
    So the peak must hold several times the power that is there.
    """
    power = F.pad(magnitude_squared(kspace).sum(1, keepdim=True), [1] * 4, "circular")
    power = F.avg_pool2d(power, 3, 1)[:, 0] + power[:, 0, 1:-1, 1:-1] / 9
    (peak, place), (height, width) = power.flatten(1).max(1), power.shape[1:]
    offsets = torch.stack([place // width - height // 2, place % width - width // 2], 1)
    clear = peak > _CLEARLY * power[:, height // 2, width // 2]
    return offsets * (clear & (offsets.abs().amax(1) > _NEAR))[:, None]


def _calibration(kspace: Tensor, mask: Tensor) -> Tensor:
    """The largest box around the middle that is sampled throughout."""
    box, grown = [[size // 2, size // 2 + 1] for size in mask.shape], True
    whole = mask.cpu()
    while grown:
        grown = False
        for axis, end in ((0, 0), (1, 0), (0, 1), (1, 1)):
            wider = [list(each) for each in box]
            wider[axis][end] += 1 if end else -1
            low, high = wider[axis]
            fits = low >= 0 and high <= whole.shape[axis] and high - low <= _LARGEST
            if fits and whole[slice(*wider[0]), slice(*wider[1])].all():
                box, grown = wider, True
    region = kspace[:, slice(*box[0]), slice(*box[1])]
    if min(region.shape[1:]) < _SMALLEST or not region.any():
        raise ValueError(
            f"Coil maps need a fully sampled middle of at least {_SMALLEST}×{_SMALLEST}, but it is "
            f"{region.shape[1]}×{region.shape[2]}. Give the maps as sensitivities=. Or check "
            "centered= and the mask."
        )
    return region


def _waves(count: int, size: int, like: Tensor) -> Tensor:
    """`(size, count)`: the centred inverse DFT of the `count` lowest frequencies."""
    x, k = (
        torch.arange(n, dtype=like.real.dtype, device=like.device) - n // 2 for n in (size, count)
    )
    return torch.exp(2j * math.pi / size * torch.outer(x, k))


def _strongest(matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvectors and values, by power iteration. The coils' own coarse images are close to the
    answer."""
    tiny = torch.finfo(vectors.real.dtype).tiny
    for _ in range(_ROUNDS):
        vectors = (matrices * vectors[..., None, :]).sum(-1)
        value = magnitude_squared(vectors).sum(-1, keepdim=True).sqrt()
        vectors = vectors / value.clamp_min(tiny)
    return vectors, value
