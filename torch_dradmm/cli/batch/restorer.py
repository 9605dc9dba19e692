"""Running a recipe on pictures: their frames, masks and kernels become its arguments."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import is_out_of_memory, require_finite
from ..._diagnostics import Diagnostic, collecting
from ...estimates.blur.finding import LARGEST
from ...io.formats import read_picture
from ...io.kernel_files import VoxelSize, fitted_kernel
from ...io.picture import Picture, to_floats
from ...kernels.measured import widths_to_pad
from ...ops import VaryingBlur
from ...recipes.deblurring import deblur, default_prior
from ...recipes.denoising import denoise
from ...recipes.files import require_no_mosaic, source_of, spatial_axes
from ...recipes.inpainting import inpaint
from ...recipes.measurement import Recording
from ...recipes.priors import is_planar
from ...recipes.superresolution import superresolve
from .budget import Budget
from .keywords import Levels, explicit_keywords, require_usable
from .psf import WIDEFIELD, computed_kernel, load_grid, load_kernel

# The status is in each file's record, and a kernel's flaws are said once for the whole run.
_SAID_ELSEWHERE = ("convergence", "pedestal", "offset")


@dataclass(frozen=True, eq=False)
class Outcome:
    """One restored frame or slice."""

    image: Tensor
    facts: dict[str, Any]
    curve: tuple[list[int], list[float]] | None
    psf: Tensor | None  # (C or 1, *size)
    grid: Tensor | None  # (rows, columns, h, w), where the blur varies


class Restorer:
    def __init__(self, options: Namespace, device: torch.device) -> None:
        self.options, self.device = options, device
        self.explicit = explicit_keywords(options)
        options.prior = options.prior or default_prior(self.explicit, options.psf is None)
        self.kernel: np.ndarray | None = None
        self.voxel_size: VoxelSize = None
        self.mask: np.ndarray | None = None
        self.warnings: list[str] = []
        self.budget = Budget(options, device)  # a bad prior or weight file stops the run now
        self.prior = self.budget.prior
        self.blind = options.command == "deblur" and options.psf is None
        self.levels = Levels(options)
        self.grid = None if options.psf is None else load_grid(options)
        if self.grid is not None:
            self.kernel = self.grid.mean((0, 1))[None, None]  # it tells the widths of the PSFs
        elif options.psf not in (None, WIDEFIELD):
            self.kernel, self.voxel_size, self.warnings = load_kernel(
                options.psf,
                options.psf_key,
                options.center_psf,
                options.max_pixels,
                options.psf_background,
            )
        self.given = self.kernel
        if options.mask is not None:
            self.mask = self._read_mask()
        ndim = 3 if self.kernel is not None and self.kernel.shape[1] > 1 else 2
        said = require_usable(options, self._widths(ndim, 1))
        self.warnings += [f"{each.finding} {each.remedy}" for each in said]

    def _read_mask(self) -> np.ndarray:
        options = self.options
        try:
            picture = read_picture(options.mask, options.max_pixels)
        except Exception as error:
            raise ValueError(f"--mask {options.mask}: {error}") from error
        marks = picture.pixels[0]
        white = marks.max(0, keepdims=True) > marks.max() / 2
        if picture.colour == "inverted":
            white = ~white
            self.warnings.append(
                f"--mask {options.mask} is stored with 0 as white. It is used as a viewer shows "
                "it; if its stored values were meant, turn it round with --invert-mask."
            )
        if not (known := white != options.invert_mask).any():
            raise ValueError(f"--mask {options.mask} marks no pixel as known; those must be white.")
        return known

    def _axes(self, picture: Picture) -> int:
        """3 for a stack that is restored as a volume; with a flat kernel its slices are frames."""
        channels, depth = picture.pixels.shape[1:3]
        if self.blind and ("Y" not in picture.axes or picture.is_volume):
            raise ValueError("Only a 2-D picture's blur can be estimated; give --psf.")
        if self.kernel is None or "Y" not in picture.axes:
            return spatial_axes(
                picture, self.options.command == "superresolve" or is_planar(self.prior)
            )
        if self.kernel.shape[1] == 1 or (depth == 1 and self.kernel.shape[:2] == (1, channels)):
            return 2
        if depth == 1 or self.options.command == "superresolve":
            raise ValueError(
                f"The kernel has {self.kernel.shape[1]} planes, but this is restored in 2-D; give "
                "a 2-D kernel."
            )
        return 3

    def _frames(self, array: np.ndarray, ndim: int) -> np.ndarray:
        if ndim == 3:
            return array
        return array.swapaxes(1, 2).reshape(-1, array.shape[1], *array.shape[-ndim:])

    def _known(self, picture: Picture) -> np.ndarray | None:
        pixels, known = picture.pixels, None
        if self.mask is not None:
            if self.mask.shape[2:] != pixels.shape[3:] or self.mask.shape[1] not in (
                1,
                pixels.shape[2],
            ):
                raise ValueError(
                    f"The mask has shape {self.mask.shape[1:]} but the picture "
                    f"{pixels.shape[2:]}; make them agree."
                )
            known = np.broadcast_to(self.mask, pixels.shape)
        if (own := picture.known) is not None:
            known = own if known is None else known & own
        if self.options.ignore_saturated:
            below = pixels < np.nanmax(pixels)
            known = below if known is None else known & below
        return known

    def restore(
        self, pictures: Sequence[Picture], progress: bool
    ) -> list[tuple[Tensor, list[Outcome]]]:
        """For pictures that are alike: each one's floats, laid out as `pixels`, and outcomes."""
        first, changes = self._fit_kernel_to(pictures[0])
        ndim = self._axes(first)
        frames = np.concatenate([self._frames(picture.pixels, ndim) for picture in pictures])
        masks = [self._frames(m, ndim) for m in map(self._known, pictures) if m is not None]
        known = np.concatenate(masks) if masks else None
        widths = self._widths(ndim, LARGEST)
        tile = self.budget.tile(self.budget.padded(frames.shape[1:], widths), ndim, max(widths))
        outcomes: list[Outcome] = []
        while len(outcomes) < len(frames):
            size = self.budget.batch_size(self.budget.padded(frames.shape[1:], widths))
            part = slice(len(outcomes), len(outcomes) + size)
            seen = None if known is None else known[part]
            try:
                outcomes += self._solve(frames[part], seen, first, tile, progress)
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                tile = self.budget.retreat(len(frames[part]), tile, ndim)
        count, results = len(frames) // len(pictures), []
        for start in range(0, len(frames), count):
            own = outcomes[start : start + count]
            x = (
                own[0].image[None]
                if count == 1
                else torch.stack([outcome.image for outcome in own])
            )
            if ndim < 3:
                x = x.reshape(
                    len(first.pixels), -1, x.shape[1], *(1,) * (2 - ndim), *x.shape[2:]
                ).transpose(1, 2)
            own[0].facts["diagnostics"] += [
                {"kind": "psf", "finding": text, "remedy": ""} for text in changes
            ]
            results.append((x, own))
        return results

    def _fit_kernel_to(self, picture: Picture) -> tuple[Picture, list[str]]:
        """The picture with any `--voxel-size`, and what was done to the kernel."""
        options = self.options
        if (size := getattr(options, "voxel_size", None)) is not None:
            picture = replace(
                picture, voxel_size=size, spacing=(size[0] / size[2], size[1] / size[2], 1.0)
            )
        if options.psf is not None or options.factor > 1:
            require_no_mosaic(picture, "A kernel" if options.factor == 1 else "Enlarging")
        if options.psf == WIDEFIELD and options.command == "deblur":
            self.kernel = computed_kernel(options, picture)
        elif options.psf == WIDEFIELD:
            raise ValueError(f"--psf {WIDEFIELD} is for deblur.")
        elif self.given is not None and options.factor == 1:
            self.kernel, changes = fitted_kernel(self.given, self.voxel_size, picture.voxel_size)
            return picture, changes
        return picture, []

    def _widths(self, ndim: int, if_blind: int) -> tuple[int, ...]:
        """Those of the kernel that the grid makes room for, without its rim of zeros."""
        if self.kernel is None:
            return (if_blind if self.blind else 1,) * ndim
        if ndim == 3 and not self.explicit.sets_objective:
            return widths_to_pad(torch.from_numpy(self.kernel)[None])
        offsets = np.argwhere(self.kernel.any(0)) - np.array(self.kernel.shape[1:]) // 2
        widths = (2 * abs(offsets).max(0) + 1).tolist()
        return tuple(widths[-ndim:]) if ndim > 1 else (max(widths),)

    def _solve(
        self,
        frames: np.ndarray,
        known: np.ndarray | None,
        like: Picture,
        tile: int | None,
        progress: bool,
    ) -> list[Outcome]:
        o, ndim = self.options, frames.ndim - 2
        b = to_floats(frames, o.linear and not like.linear and o.command != "deblur")
        _require_solvable(b, known)
        b = b.to(self.device)
        keywords = {name: getattr(o, name) for name in ("prior", "weight", "boundary")}
        keywords |= {**self.explicit.options, **self.levels.keywords(frames)}
        keywords |= {"nonnegative": self.explicit.nonnegative, "tile": tile}
        keywords |= {"return_solution": True, "progress": progress, "history": o.plot and not tile}
        keywords["spacing"] = (1.0,) if ndim == 1 else like.spacing if ndim == 3 else None
        psf: Any = None if self.kernel is None else self._psf(b)
        psf = psf if self.grid is None else VaryingBlur(self.grid)
        image: Any = Recording(b, source_of(like))
        with collecting() as said:
            if o.command == "deblur":
                keywords |= {
                    "robust": o.robust,
                    "refine_psf": o.refine_psf,
                    "linear": o.linear or None,
                }
                x, solution = deblur(image, psf, mask=known, **keywords)
            elif o.command == "inpaint":
                x, solution = inpaint(image, known, **keywords)
            elif o.command == "superresolve":
                x, solution = superresolve(image, o.factor, psf=psf, mask=known, **keywords)
            else:
                x, solution = denoise(image, mask=known, **keywords)
        return [outcome_of(own, solution, row, said) for row, own in enumerate(x.cpu())]

    def _psf(self, b: Tensor) -> np.ndarray:
        assert self.kernel is not None
        kernel = self.kernel
        if b.ndim == 3:
            if kernel.size != max(kernel.shape) and self.options.psf.split(":")[0] != "gaussian":
                raise ValueError(
                    "This is a signal, so the kernel must be one row or column of values."
                )
            return kernel.ravel() if kernel.size == max(kernel.shape) else kernel.sum((0, 1, 2))
        kernel = kernel if b.ndim == 5 else kernel.reshape(-1, *kernel.shape[2:])
        if len(kernel) not in (1, b.shape[1]):
            raise ValueError(
                f"The kernel has {len(kernel)} channels but the picture has {b.shape[1]}; give a "
                "grey kernel."
            )
        return kernel[None]


def _require_solvable(b: Tensor, known: np.ndarray | None) -> None:
    """On the host: on a GPU, a failed check within a solve would end the whole run."""
    numbers = b if known is None else torch.where(torch.tensor(known), b, 0)
    require_finite(numbers, "The image", remedy="mark those pixels as missing with --mask")
    if known is not None and not known.reshape(*known.shape[:2], -1).any(2).all():
        raise ValueError("No pixel of one of its frames or channels is known; check --mask.")
    largest = max(map(abs, torch.aminmax(numbers)))
    if largest > torch.finfo(b.dtype).max ** 0.4:
        raise ValueError(f"Its values reach {largest:.2g}, whose squares overflow; rescale them.")


def outcome_of(image: Tensor, solution: Any, row: int, said: list[Diagnostic]) -> Outcome:
    """With tiles, the figures are those of the tile that is furthest from its tolerance."""
    residual, tolerance = solution.residual[row].reshape(-1), solution.tolerance[row].reshape(-1)
    worst, tiled = int((residual / tolerance).nan_to_num(0).argmax()), solution.residual.ndim > 1
    scope = "per tile" if tiled else "whole picture"
    facts = {
        "status": solution.status[row],
        "noise": solution.noise[row].item(),
        "weight": None if solution.weight is None else solution.weight[row].item(),
        "iterations": int(solution.iterations[row].max()),
        "residual": residual[worst].item(),
        "tolerance": tolerance[worst].item() if solution.certified else None,
        "certificate": scope if solution.certified else "none",
        "tiles": len(residual),
    }
    if solution.blur is not None:
        found = solution.blur[row]
        keys = "model", "parameters", "verdict", "linear", "strength"
        facts["blur"] = {key: getattr(found, key) for key in keys}
    psf = None if solution.psf is None else solution.psf[row % len(solution.psf)].cpu()
    history = getattr(solution, "history", None)
    curve = history and (history.iteration.tolist(), history.residual[:, row].tolist())
    own = [each for each in said if each.sample in (None, row) and each.kind not in _SAID_ELSEWHERE]
    facts["diagnostics"] = [
        {"kind": each.kind, "finding": each.finding, "remedy": each.command_remedy or each.remedy}
        for each in own
    ]
    grid = None if solution.psf_grid is None else solution.psf_grid[row % len(solution.psf_grid)]
    varies = grid is not None and (solution.blur is None or solution.blur[row].grid is not None)
    return Outcome(image, facts, curve, psf, grid.cpu() if grid is not None and varies else None)
