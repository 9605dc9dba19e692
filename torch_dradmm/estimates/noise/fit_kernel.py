"""The fit of `camera._fit` in Triton: two launches a round in place of thirty."""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...solver.fused.gpu.launching import INTERPRETED, device_function, kernel, launch


@device_function
def _gradient_parts(
    power: tl.tensor, amounts: tl.tuple, scenes: tl.tuple, noise: tl.tensor, inside: tl.tensor
) -> tl.tuple:
    """power / model², and 1 / model."""
    model = noise
    for i in tl.static_range(len(amounts)):
        model += amounts[i] * scenes[i]
    inverse = tl.where(inside, 1 / model, 0)
    return power * inverse * inverse, inverse


@device_function
def _inner(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """The inner product over the bands of each tile."""
    return tl.sum(a * b, 1)[:, None]


@kernel
def _round(
    power: tl.tensor,
    scenes: tl.tensor,
    noises: tl.tensor,
    counted: tl.tensor,
    state: tl.tensor,
    pooled: tl.tensor,
    new_state: tl.tensor,
    parts: tl.tensor,
    tiles: tl.tensor,
    bands: tl.tensor,
    per_sample: tl.tensor,
    SCENES: tl.constexpr,
    GRAINS: tl.constexpr,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """End the last round, which had to wait for the sums over all tiles, and take this one.

    A program has `HEIGHT` tiles of one sample. A tile's state is its amounts, its copy of the
    sample's shares, and its level.
    """
    programs = (tiles + (HEIGHT - 1)) // HEIGHT
    sample = (tl.program_id(0) // programs).to(tl.int64)
    tile = tl.program_id(0) % programs * HEIGHT + tl.arange(0, HEIGHT)[:, None]
    own = tile < tiles
    tile = sample * tiles + tl.minimum(tile, tiles - 1)
    band = tl.arange(0, WIDTH)[None, :]
    inside = band < bands
    state += tile * (SCENES + GRAINS + 1)
    new_state += tile * (SCENES + GRAINS + 1)
    pooled += sample * (2 * GRAINS)
    zero = tl.full((HEIGHT, 1), 0, power.dtype.element_ty)

    shares = ()
    grains = ()
    above = zero
    below = zero
    noise = zero
    for i in tl.static_range(GRAINS):
        share = tl.load(state + SCENES + i)
        above += share * tl.load(pooled + i)
        below += share * tl.load(pooled + GRAINS + i)
        shares += (share * (tl.load(pooled + i) / tl.load(pooled + GRAINS + i)),)
        grains += (tl.load(noises + i * bands + band, inside, 0),)
        noise = noise + shares[i] * grains[i]
    level = tl.load(state + SCENES + GRAINS) * (below / above)

    spectrum = tl.load(power + tile * bands + band, inside, 0)
    scenes += sample * per_sample * SCENES * bands
    templates = ()
    old = ()
    for i in tl.static_range(SCENES):
        templates += (tl.load(scenes + i * bands + band, inside, 0),)
        old += (tl.load(state + i),)
    excess, inverse = _gradient_parts(spectrum, old, templates, level * noise, inside)
    amounts = ()
    for i in tl.static_range(SCENES):
        amounts += (old[i] * (_inner(excess, templates[i]) / _inner(inverse, templates[i])),)
        tl.store(new_state + i, amounts[i], own)

    excess, inverse = _gradient_parts(spectrum, amounts, templates, level * noise, inside)
    weight = tl.load(counted + tile) * level
    above = zero
    below = zero
    for i in tl.static_range(GRAINS):
        of_excess = _inner(excess, grains[i])
        of_inverse = _inner(inverse, grains[i])
        above += shares[i] * of_excess
        below += shares[i] * of_inverse
        tl.store(parts + tile * (2 * GRAINS) + i, weight * of_excess, own)
        tl.store(parts + tile * (2 * GRAINS) + GRAINS + i, weight * of_inverse, own)
        tl.store(new_state + SCENES + i, shares[i], own)
    tl.store(new_state + SCENES + GRAINS, level * (above / below), own)


def fitted(
    power: Tensor, scenes: Tensor, noises: Tensor, counted: Tensor, start: Tensor, rounds: int
) -> tuple[Tensor, Tensor]:
    """The levels `(N, T, 1)` and shares `(N, 1, grains)`. `start` is each tile's first state."""
    (samples, tiles, bands), grains = power.shape, len(noises)
    height = triton.next_power_of_2(tiles) if INTERPRETED else 1
    sizes = tiles, bands, int(len(scenes) > 1), scenes.shape[1], grains, height
    given = [x.contiguous() for x in (power, scenes, noises, counted)]
    state, pooled = start, power.new_ones(samples, 2 * grains)
    for _ in range(rounds):
        new_state, parts = torch.empty_like(state), power.new_empty(samples, tiles, 2 * grains)
        arguments = *given, state, pooled, new_state, parts, *sizes, triton.next_power_of_2(bands)
        launch(_round, samples * triton.cdiv(tiles, height), power.device, *arguments)
        state, pooled = new_state, parts.sum(1)
    shares, (above, below) = state[:, :1, -grains - 1 : -1], pooled[:, None].chunk(2, 2)
    common = (shares * above).sum(2, True) / (shares * below).sum(2, True)
    return state[..., -1:] / common, shares * (above / below)
