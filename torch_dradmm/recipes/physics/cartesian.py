"""From Cartesian k-space to a `Measurement`: centring the echo, coil maps and the operator."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional as F

from ..._diagnostics import Diagnostic, emit
from ..._tensors import magnitude_squared, per_sample, root, sample_mean, total
from ...estimates.coil_maps import coil_maps, echo_offsets
from ...estimates.noise.scanners import cartesian_radius, kspace_noise
from ...ops import FFT, LinearOperator, Mask, MaskedFourier
from ...ops.base import Structured
from ...ops.gram import Gram
from ...ops.linear_map import LinearMap
from ...ops.space import Space
from ...ops.transforms import along, fast_size
from ..measurement import Measurement, Requested
from ..noise.gaussian import Gaussian
from .coils import CoilScan, Maps, most_power, reframed, unshaded, whitened

_SMALL_PRIMES = (2 * 3 * 5 * 7 * 11 * 13) ** 16  # a multiple of every size with only such factors
_FOLDED = 0.02  # the share of pixels from which a second set of maps shows a real fold-over


def cartesian_scan(
    b: Tensor, mask: Tensor, maps: Maps, centered: bool, sigma: Tensor | None, requested: Requested
) -> Measurement:
    """The measurement of k-space `(N, coils, H, W)`. If `maps` is a string, they are estimated."""
    if isinstance(maps, Tensor):
        MaskedFourier(mask, maps, centered)._bind(
            Space.of(b).like((len(b), 1, *b.shape[2:]))
        )  # raises a clear error if the shapes do not match
        maps = Space.of(b).align(maps, "sensitivities")
    b, mask, ramp = _about_the_echo(b, mask, maps, centered)
    radius, support = cartesian_radius(b, centered), None
    b, maps, levels = whitened(b, maps, radius)
    noise = kspace_noise(b, radius) if sigma is None else sigma
    sets: Tensor | None
    coarser, shape = None, tuple(b.shape[2:])
    if isinstance(maps, str):
        mask = mask | ~(b != 0).flatten(2).any(2)[..., None, None] & mask.any(1, keepdim=True)
        # An FFT whose size has a large prime factor takes four times as long.
        grid = tuple(n if _SMALL_PRIMES % n == 0 else fast_size(n) for n in shape)
        if grid != shape:
            coarser = shape, centered
            b, mask = (reframed(x, grid, centered) for x in (b, mask.expand(b.shape)))
        sets = torch.stack(
            [unshaded(x, levels) for x in _estimated_maps(b, mask, centered).unbind(1)], 1
        )
        support = (sets != 0).any(2)
    else:
        sets = None if maps is None else maps[:, None]
    each = [None] if sets is None else sets.unbind(1)
    zero_filled = torch.cat([MaskedFourier(mask, own, centered).adjoint(b) for own in each], 1)
    operator: LinearOperator = MaskedFourier(mask, each[0], centered)
    if sets is not None:
        operator, b = _evened(b, mask, sets, centered)
    evened = sets is not None
    physics = CoilScan(
        operator, zero_filled, most_power(each[0]), noise, support, ramp, evened, coarser
    )
    return Measurement(b, None, physics, Gaussian(sigma), requested)


def _about_the_echo(
    b: Tensor, mask: Tensor, maps: Maps, centered: bool
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Shift k-space so that the echo is in its middle. Also returns the phase ramp that undoes it.

    An off-centre echo puts a phase ramp on the image, which a prior would take for detail.
    """
    combined = b
    if isinstance(maps, Tensor):  # the maps may already contain that ramp
        combined = FFT(centered=centered)(
            MaskedFourier(mask, maps.detach(), centered).adjoint(b.detach())
        )
    offsets = echo_offsets(combined if centered else torch.fft.fftshift(combined, (2, 3)))
    if not offsets.any():
        return b, mask, None
    sizes = offsets.new_tensor(b.shape[2:])
    if (4 * offsets.abs() > sizes).all():
        finding = f"The peak of k-space is {int(offsets.abs().max())} samples off centre."
        emit([Diagnostic("echo", finding, f"Pass centered={not centered}.")])
        return b, mask, None
    rows = zip(b, mask.expand(b.shape), (-offsets).tolist(), strict=True)
    b, mask = map(
        torch.stack,
        zip(*[[x.roll(back, (1, 2)) for x in pair] for *pair, back in rows], strict=True),
    )
    down, across = (
        (torch.arange(size, device=b.device) - centered * (size // 2))
        * own[:, None]
        % size
        / b.real.new_tensor(size)
        for size, own in zip(b.shape[2:], offsets.T, strict=True)
    )
    ramp = torch.exp(2j * math.pi * (down[:, None, :, None] + across[:, None, None]))
    return b, mask, None if isinstance(maps, str) else ramp


def _estimated_maps(b: Tensor, mask: Tensor, centered: bool) -> Tensor:
    """Coil maps `(N, sets, coils, H, W)`, with a second set if the body folds over."""
    pairs = zip(b, mask.expand(b.shape), strict=True)
    if centered:
        sets = torch.stack([coil_maps(*pair) for pair in pairs])
    else:
        shifted = [coil_maps(*(torch.fft.fftshift(x, (1, 2)) for x in pair)) for pair in pairs]
        sets = torch.fft.ifftshift(torch.stack(shifted), (3, 4))
    folds = sample_mean((sets[:, 1] != 0).any(1).to(b.real.dtype)) > _FOLDED
    if folds.any():
        return torch.stack([sets[:, 0], sets[:, 1] * per_sample(folds, 4)], 1)
    return sets[:, :1]


def _evened(b: Tensor, mask: Tensor, sets: Tensor, centered: bool) -> tuple[LinearOperator, Tensor]:
    """An operator and data with the misfit of `MaskedFourier` that need no inner iterations.

    Each set gets a virtual coil, never sampled, that makes Σ|maps|² constant. The map to the
    k-space of all coils is then a multiple of an isometry, and gets its own block.
    """
    sets, count = sets.expand(-1, -1, *b.shape[1:]).to(b.dtype), sets.shape[1]
    power = magnitude_squared(sets).sum(2, keepdim=True)
    most = 1.01 * power.flatten(1).amax(1)
    own = torch.eye(count, dtype=b.dtype, device=b.device)[..., None, None]
    sets = torch.cat([sets, own * root(per_sample(most, 5) - power)], 2)
    for axis in (-2, -1) if centered else ():  # centring is a phase ramp on each side of an FFT
        size = b.shape[axis]
        turns = torch.arange(size, device=b.device) * (size // 2)
        before, after = (
            along(torch.exp(2j * math.pi / size * (x % size).to(b.real.dtype)), axis)
            for x in (turns, (size // 2) ** 2 - turns)
        )
        sets, b = sets * before, b * after
    b, mask = (F.pad(x, (0, 0, 0, 0, 0, count)) for x in (b, mask.expand(b.shape)))
    return _Samples(mask) @ _AllCoils(sets, most), b


class _Samples(Mask):
    """A mask whose unsampled entries start at zero, and not at the mean of k-space."""

    def _bind(self, space: Space) -> LinearMap:
        linear = super()._bind(space)
        return replace(linear, extend=linear.transposed)


class _AllCoils(Structured):
    def __init__(self, maps: Tensor, power: Tensor) -> None:
        super().__init__()
        self.register_buffer("maps", maps)
        self.register_buffer("power", power)
        self.sets, self.coils = maps.shape[1:3]

    def _bind(self, space: Space) -> LinearMap:
        codomain = space.like((space.shape[0], self.coils, *space.shape[2:]))
        maps, power = (space.rows(space.fetch(self, name), name) for name in ("maps", "power"))
        sets, conjugates = maps.unbind(1), maps.conj().resolve_conj().unbind(1)

        def forward(x: Tensor) -> Tensor:
            return torch.fft.fft2(total(map(torch.mul, x.split(1, 1), sets)), norm="ortho")

        def adjoint(y: Tensor) -> Tensor:
            images = torch.fft.ifft2(y, norm="ortho")
            return torch.stack([(images * own).sum(1) for own in conjugates], 1)

        def pullback(gram: Gram) -> Gram:
            return gram.diagonal("scalar", codomain).times(power)

        return LinearMap(space, codomain, forward, adjoint, pullback)

    def _domain(self, codomain: Space) -> Space:
        return codomain.like((codomain.shape[0], self.sets, *codomain.shape[2:]))
