"""Noise that demosaicing, denoising or JPEG has moved away from the highest frequencies.

What a restoration amplifies is the noise in the middle frequencies, where the scene is strong too.
Each estimate here tells the two apart in its own way. All are for pictures `(N, C, H, W)`.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..._checks import may_hold
from ..._tensors import magnitude_squared, ratio, root, total
from ...ops.blur import transfer_function
from ...ops.cosine import cosine
from ...ops.space import Space
from ...ops.transforms import frequencies
from ...solver.fused.backend import KernelError
from ...solver.fused.engines import give_up_triton, runs_triton
from ..outliers import outliers, patched
from ..statistics import median, quantiles

TILE = 32
_MIDDLE, _TOP = 0.25, 0.6  # in cycles a pixel
_GRAINS = (0.0, 0.5, 0.8)  # the noise is a mixture of white noise under Gaussians of these widths
_ROUNDS = 20
_SLOW = (0.07 * TILE) ** 2  # the squared frequency, in cycles a tile, up to which nothing is fitted
_BANDS = sum(
    y * y + x * x > _SLOW for y in range(-TILE // 2, TILE // 2) for x in range(TILE // 2 + 1)
)
_USABLE = 0.98  # of a tile's pixels; the others can be patched without a trace in its spectrum
_GRID = 1.3  # times the usual step between columns: JPEG's blocks are visible


def tiles(b: Tensor, valid: Tensor, size: int, most: int) -> tuple[Tensor, Tensor]:
    """Up to `most` tiles `(N, T, size, size)` from all over, and which of them are usable."""
    stride = max(size // 2, math.isqrt(b[0].numel() // (16 * most)))
    views, marks = (x.unfold(2, size, stride).unfold(3, size, stride) for x in (b, valid))
    places = views.shape[1:4]
    usable = marks.count_nonzero((4, 5)).flatten(1) >= _USABLE * size * size
    scatter = torch.arange(usable.shape[1], device=b.device) * 0.618034 % 1
    chosen = (usable + scatter).topk(min(most, usable.shape[1]), 1).indices
    line, column = chosen // places[2], chosen % places[2]
    sample = torch.arange(len(b), device=b.device)[:, None]
    index = sample, line // places[1], line % places[1], column
    found, gaps = (x.flatten(0, 1)[:, None] for x in (views[index], ~marks[index]))
    found = patched(found, gaps) if may_hold(gaps.any()) else found
    return found.view(len(b), -1, size, size), usable.gather(1, chosen)


def fitted_noise(b: Tensor, valid: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The noise at the top and in the middle of the spectrum, and the number of tiles behind it.

    The scene came through the kernel and the noise did not. So each tile's spectrum is fitted, by
    maximum likelihood, as its own mixture of blurred scenes plus a multiple of one noise spectrum.
    """
    found, usable = tiles(b, valid, TILE, 128)
    found = patched(found, outliers(found)) if found.shape[1] else found
    place = (torch.arange(TILE, dtype=b.dtype, device=b.device) + 0.5) / TILE
    window = torch.outer(*[torch.sin(math.pi * place).square()] * 2)
    window = window / window.norm()
    found = found - (found * window).sum((2, 3), keepdim=True) / window.sum()
    scenes, noises, band = _templates(kernel, window)
    power = magnitude_squared(torch.fft.rfft2(found * window)).flatten(2).index_select(2, band)
    unit = power.mean(2, keepdim=True)
    power = ratio(power, unit) + 1e-10
    sizes = noises.mean(1)
    levels, shares = _fit(power, scenes / scenes.mean(2, True), noises / sizes[:, None], usable)
    level, weights = median(levels * unit, usable[..., None]), (shares[:, 0] / sizes).unbind(1)
    top, middle = (
        root(
            level
            * total(x * math.exp(_decay(g) * f**2) for x, g in zip(weights, _GRAINS, strict=True))
        )
        for f in (_TOP, _MIDDLE)
    )
    return top, middle, usable.sum(1)


def _decay(grain: float) -> float:
    """The logarithm of such a noise's spectrum, over the squared frequency."""
    return -((2 * math.pi * grain) ** 2)


def _templates(kernel: Tensor, window: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The spectra of scenes and noises as a windowed tile shows them, and where they are fitted."""
    fine = max(4, math.ceil(max(kernel.shape[2:]) / TILE) + 1)
    grid = Space.of(kernel).like((*kernel.shape[:2], fine * TILE, fine * TILE))
    down, across = frequencies(grid, -2), frequencies(grid, -1)
    passed = magnitude_squared(transfer_function(kernel, 2, grid)).mean(1, keepdim=True)
    slope = torch.sin(down / 2).square() + torch.sin(across / 2).square() + 1e-3
    angle, radius = (
        torch.atan2(down, across),
        (down.square() + across.square()) / (2 * math.pi) ** 2,
    )
    edges = [torch.cos(angle - turn * math.pi / 4) ** 8 / slope**1.25 for turn in range(4)]
    scenes = passed * torch.stack([slope**-0.25, slope**-1.25, *edges])
    noises = torch.stack([torch.exp(_decay(grain) * radius) for grain in _GRAINS])
    overlap = torch.fft.irfft2(magnitude_squared(torch.fft.rfft2(window, grid.shape[2:])))
    row = torch.arange(TILE, device=kernel.device)
    is_slow = (
        torch.minimum(row, TILE - row)[:, None].square() + row[: TILE // 2 + 1].square() <= _SLOW
    )
    band = is_slow.flatten().byte().argsort(stable=True)[:_BANDS]  # a mask would wait for a GPU

    def windowed(spectra: Tensor) -> Tensor:
        smeared = torch.fft.rfft2(torch.fft.irfft2(spectra) * overlap).real
        smeared = smeared[..., ::fine, ::fine].flatten(-2).index_select(-1, band)
        return smeared.abs() + 1e-8 * smeared.amax(-1, keepdim=True)

    return windowed(scenes), windowed(noises), band


def _fit(power: Tensor, scenes: Tensor, noises: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """Fit the spectra by multiplicative updates of the Itakura–Saito divergence, which is the
    likelihood.
    """
    highest = (noises[-1:] < noises[-1].mean() / 8).to(power.dtype)
    levels = (power.log() @ highest.T / highest.sum()).exp()
    amounts = power.new_full((*power.shape[:2], scenes.shape[1]), 1 / scenes.shape[1])
    shares = power.new_ones(len(power), 1, len(noises))
    counted = usable[..., None].to(power.dtype) + 1e-6
    if runs_triton(power) and not (power.requires_grad or scenes.requires_grad):
        from .fit_kernel import fitted

        start = torch.cat([amounts, shares.expand(-1, power.shape[1], -1), levels], 2)
        try:
            return fitted(power, scenes, noises, counted, start, _ROUNDS)
        except KernelError as error:
            give_up_triton(power.device, error)

    def gradient_parts() -> Tensor:
        """power / model², and 1 / model."""
        inverse = torch.addcmul(amounts @ scenes, levels, noise).reciprocal()
        return torch.stack([power * inverse * inverse, inverse])

    for _ in range(_ROUNDS):
        noise = shares @ noises
        amounts = amounts * torch.div(*(gradient_parts() @ scenes.mT))
        of_grains = gradient_parts() @ noises.T
        pooled = (counted * levels).mT @ of_grains
        # Both updates correct the same excess, so the common part is taken out of the levels'
        # update.
        own, common = (torch.div(*(x @ shares.mT)) for x in (of_grains, pooled))
        levels, shares = levels * own / common, shares * torch.div(*pooled)
    return levels, shares


def flat_noise(b: Tensor, valid: Tensor) -> Tensor:
    """The noise at middle frequencies in the flattest tiles, for pictures with little blur."""
    power, radius, usable = _cosine_spectra(b, valid)
    shading, middle = (radius > 0) & (radius < 0.18), (radius >= 0.18) & (radius < 0.36)
    return root(_of_flattest(power, usable, shading, middle, 0.03))


def coarse_noise(b: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The noise in the flattest tiles around 0.07 and around 0.15 cycles per pixel."""
    power, radius, usable = _cosine_spectra(b, valid)
    index = torch.arange(TILE // 2, device=b.device)
    even, coarse = ((index[:, None] + index) % 2 == 0).flatten(), (radius > 0) & (radius < 0.27)

    def level(band: Tensor) -> Tensor:
        # Half of the frequencies choose the tiles, or they would be those with the luckiest noise.
        halves = (
            _of_flattest(power, usable, coarse & half, band & ~half, 0.05) for half in (even, ~even)
        )
        return root(total(halves) / 2)

    return level((radius >= 0.04) & (radius < 0.1)), level((radius >= 0.1) & (radius < 0.19))


def _cosine_spectra(b: Tensor, valid: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The DCT power of small tiles, its frequencies in cycles per pixel, and which tiles are
    usable.
    """
    size = TILE // 2
    found, usable = tiles(b, valid, size, 1024)
    index = torch.arange(size, dtype=b.dtype, device=b.device) / (2 * size)
    radius = torch.hypot(index[:, None], index).flatten()
    return cosine(found, 2).square().flatten(2), radius, usable


def _of_flattest(
    power: Tensor, usable: Tensor, choosing: Tensor, measured: Tensor, share: float
) -> Tensor:
    shading = _mean_over(power, choosing)
    (flat,) = quantiles(shading.detach(), [share], usable)
    return median(_mean_over(power, measured), usable & (shading <= flat[:, None]))


def _mean_over(power: Tensor, band: Tensor) -> Tensor:
    """The mean of `power` over `band`, by a product, since indexing would wait for a GPU."""
    return (power * band).sum(2) / band.sum()


def block_noise(b: Tensor) -> Tensor:
    """JPEG's error, estimated from the steps that it leaves at every eighth row and column."""
    found = []
    for x in (b, b.mT):
        lines = x[:, :, :: max(x.shape[2] // 256, 1)].diff(3).abs().mean((1, 2))
        phases = lines[:, : lines.shape[1] // 8 * 8].unflatten(1, (-1, 8))
        typical = median(phases.mT.flatten(0, 1)).view(-1, 8)  # a single edge is not a grid
        ordered = (0.5 * (phases.mean(1) + typical)).sort(1).values
        steady = typical.amax(1) > _GRID * median(typical)
        found.append(steady * root(ordered[:, -1].square() - ordered[:, 3].square()))
    return 0.45 * torch.minimum(*found)
