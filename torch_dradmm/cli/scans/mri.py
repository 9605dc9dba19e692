"""From an MRI scan's file to `reconstruct_mri`, and on to the image that its header asks for."""

from __future__ import annotations

import math
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._diagnostics import collecting
from ...estimates.coil_maps import coil_maps, echo_offsets
from ...io.scans.ismrmrd import open_kspace
from ...io.scans.kspace import Samples, read_maps
from ...io.scans.readouts import to_space
from ...recipes.mri import reconstruct_mri
from ...recipes.physics.coils import reframed, regridded
from ..batch.outcomes import Outcome, SolvedBatch
from .scanner import Scanner

_SAME_SIZE = 0.02  # the share within which two pixel sizes count as equal


@dataclass(frozen=True, eq=False)
class _Image:
    samples: Samples
    maps: Tensor | None  # (coils, *shape), if the user gave them


class MRIScanner(Scanner):
    def __init__(self, path: Path, options: Namespace, device: torch.device) -> None:
        super().__init__(path, options, device)
        self.acquired = open_kspace(path)
        self.labels = self.acquired.labels
        self.keeps_phase = options.complex
        self.maps = None if options.sensitivities is None else read_maps(options.sensitivities)
        self.values = 2**16

    def load(self, index: int) -> _Image:
        samples = self.acquired.read(index)
        values = np.where(np.isfinite(samples.values).all(0), samples.values, 0)
        if not values.any():
            raise ValueError("It is empty: the scan ended before this image.")
        if samples.trajectory is None:
            values = _centred(values)
        samples = replace(samples, values=values)
        return _Image(samples, None if self.maps is None else self._maps_for(samples, index))

    def _maps_for(self, samples: Samples, index: int) -> Tensor:
        assert self.maps is not None
        shape, slices = samples.encoded.shape, self.labels[-1]["slice"] + 1
        maps = self.maps[None] if self.maps.ndim == len(shape) + 1 else self.maps
        sizes = shape, _field_of_view(samples)
        if maps.shape[1:] not in [(len(samples.values), *x) for x in sizes] or len(maps) not in (
            1,
            slices,
        ):
            raise ValueError(
                f"--sensitivities has shape {self.maps.shape}, but must be ([{slices},] "
                f"{len(samples.values)}, {', '.join(map(str, shape))})."
            )
        own = np.array(maps[self.labels[index]["slice"] % len(maps)], "complex64")
        own = own if samples.whitening is None else np.tensordot(samples.whitening, own, 1)
        return reframed(torch.from_numpy(own), shape)

    def kind(self, loaded: _Image) -> Any:
        own = loaded.samples
        path = None if own.trajectory is None else own.trajectory.tobytes()
        return own.values.shape, path, own.reference is None

    def batch(self, loaded: Sequence[_Image]) -> tuple[Tensor, float, Tensor | None, Tensor | None]:
        """The k-space scaled to about 1, that unit, the maps, and any k-space for the maps.

        Raw values may be too small to square in float32.
        """
        kspace = torch.from_numpy(np.stack([each.samples.values for each in loaded]))
        unit = float(kspace.abs().amax().clamp_min(1e-30).log2().round().exp2())
        maps = [each.maps for each in loaded if each.maps is not None]
        others = [x / abs(x).max() for each in loaded if (x := each.samples.reference) is not None]
        references = torch.from_numpy(np.stack(others)) if others else None
        return kspace / unit, unit, torch.stack(maps) if maps else None, references

    def solve(self, batch: Any, loaded: Sequence[_Image]) -> Callable[[], list[Outcome]]:
        (kspace, unit, maps, references), first = batch, loaded[0].samples
        if maps is None and references is not None and kspace.shape[1] > 1:
            maps = torch.stack([coil_maps(x, (x != 0).any(0))[0] for x in references])
        keywords = {
            n: x / unit if n in ("weight", "noise", "tol") else x for n, x in self.keywords.items()
        }
        if first.trajectory is not None:
            keywords |= {"trajectory": first.trajectory, "shape": first.encoded.shape}
        with collecting() as said:
            sensitivities = "auto" if maps is None else maps
            x, solution = reconstruct_mri(
                kspace, None, sensitivities, return_solution=True, **keywords
            )
        x = unit * _as_shown(x, first)
        solution = replace(solution, noise=unit * solution.noise, weight=unit * solution.weight)
        x = torch.cat([x.real, x.imag], 1) if self.keeps_phase else x.abs()
        return SolvedBatch(x, solution, said).outcomes

    def voxel_size(self, loaded: _Image) -> tuple[float, float, float]:
        z, y, x = (
            1000 * size for size in (loaded.samples.thickness, *loaded.samples.shown.pixel)[-3:]
        )
        return z, y, x


def _centred(kspace: np.ndarray) -> np.ndarray:
    """K-space `(coils, H, W)` with its lowest frequency, which it must have, in the middle."""
    offsets = echo_offsets(torch.from_numpy(kspace / abs(kspace).max())[None])[0].numpy()
    if (4 * abs(offsets) > kspace.shape[1:]).all():
        kspace = np.fft.fftshift(kspace, (1, 2))
        # Such a file may also have its image's origin in the corner. A body lies in the middle.
        power = (abs(to_space(to_space(kspace / abs(kspace).max(), 1), 2)) ** 2).sum(0)
        if sum(x[0].sum() - x[len(x) // 2].sum() for x in (power, power.T)) > 0:
            turns = sum(np.ix_(*[(np.arange(n) - n // 2) * (n // 2) / n for n in power.shape]))
            kspace = kspace * np.exp(-2j * np.pi * turns).astype(kspace.dtype)
    for axis, other in ((1, 2), (2, 1)):
        lines = np.flatnonzero(kspace.any((0, other))) - kspace.shape[axis] // 2
        if lines[0] > 0 or lines[-1] < 0:
            raise ValueError(
                "It has too little to reconstruct: the scan ended before the middle of k-space."
            )
    return kspace


def _ratios(samples: Samples) -> list[float]:
    """For each axis, the size of an encoded pixel over that of a shown one."""
    pairs = zip(samples.encoded.pixel, samples.shown.pixel, strict=True)
    ratios = [old / new if old and new else 1.0 for old, new in pairs]
    if max(ratios) > 16 or min(ratios) < 1 / 16:
        raise ValueError("The two fields of view in its header do not go together; correct them.")
    return [1.0 if abs(x - 1) < _SAME_SIZE else x for x in ratios]


def _field_of_view(samples: Samples) -> tuple[int, ...]:
    """The part of the encoded grid that is shown."""
    sizes = zip(samples.shown.shape, _ratios(samples), samples.encoded.shape, strict=True)
    return tuple(min(round(n / ratio), most) for n, ratio, most in sizes)


def _as_shown(x: Tensor, samples: Samples) -> Tensor:
    """Interpolate to the pixels that the header asks for, and cut to its field of view."""
    shape = [round(n * ratio) for n, ratio in zip(x.shape[2:], _ratios(samples), strict=True)]
    if shape != list(x.shape[2:]):
        x = regridded(x, shape) * math.sqrt(math.prod(shape) / x.shape[2:].numel())
    shown = samples.shown
    sizes = zip(shown.shape, shown.pixel, shape, strict=True)
    return reframed(x, [n if pixel else min(n, own) for n, pixel, own in sizes])
