"""Running a recipe on pictures: their frames, masks and kernels become its arguments."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import is_out_of_memory, require_finite
from ..._diagnostics import collecting
from ..._graphs.replay import release_graphs
from ...estimates.blur.finding import LARGEST
from ...io.formats import read_picture
from ...io.kernel_files import PixelSizes, fitted_kernel
from ...io.picture import Picture, to_floats, with_voxel_size
from ...kernels.measured import widths_to_pad
from ...ops import VaryingBlur
from ...recipes.deblurring import deblur, default_prior
from ...recipes.denoising import denoise
from ...recipes.files import require_no_mosaic, source_of, spatial_axes
from ...recipes.inpainting import inpaint
from ...recipes.measurement import Recording
from ...recipes.priors import is_planar
from ...recipes.superresolution import superresolve
from ..messages import in_flags
from .budget import Budget
from .keywords import Levels, requested_keywords, require_usable
from .outcomes import Outcome, SolvedBatch
from .psf import WIDEFIELD, computed_kernel, load_grid, load_kernel
from .transfers import Upload, overlaps

_STAGED_SHARE = 1 / 16  # the share of the memory that the next batch may take during a solve


class Restorer:
    def __init__(self, options: Namespace, device: torch.device) -> None:
        self.options, self.device = options, device
        self.requested = requested_keywords(options)
        gaussian = isinstance(options.noise, float | None)
        options.prior = options.prior or default_prior(options.psf is None, gaussian)
        self.kernel: np.ndarray | None = None
        self.pixel_sizes: PixelSizes = {}
        self.mask: np.ndarray | None = None
        self.warnings: list[str] = []
        self.budget = Budget(options, device)  # a bad prior or weight file stops the run now
        self.prior = self.budget.prior
        self.blind = options.command == "deblur" and options.psf is None
        self.levels = Levels(options)
        self.grid = None if options.psf is None else load_grid(options)
        if self.grid is not None:
            self.kernel = self.grid.mean((0, 1))[None, None]  # only its size is used
        elif options.psf not in (None, WIDEFIELD):
            self.kernel, self.pixel_sizes, self.warnings = load_kernel(
                options.psf,
                options.psf_key,
                options.center_psf,
                options.max_pixels,
                options.psf_background,
            )
        self.given = self.kernel
        if options.mask is not None:
            self.mask = self._read_mask("mask", options.invert_mask)
        self.region = getattr(options, "region", None)
        if isinstance(self.region, Path):
            self.region = self._read_mask("region", False)[0, 0]
        elif self.region is not None:
            left, top, width, height = self.region
            self.region = np.s_[top : top + height, left : left + width]
        ndim = 3 if self.kernel is not None and self.kernel.shape[1] > 1 else 2
        said = require_usable(options, self._widths(ndim, 1))
        self.warnings += [
            in_flags(f"{x.finding} {x.command_remedy or x.remedy}", options) for x in said
        ]

    def _read_mask(self, flag: str, inverted: bool) -> np.ndarray:
        """True where the picture that `flag` names is white, or else black."""
        path = getattr(self.options, flag)
        try:
            picture = read_picture(path, self.options.max_pixels)
        except Exception as error:
            raise ValueError(f"--{flag} {path}: {error}") from error
        marks = picture.pixels[0]
        white = marks.max(0, keepdims=True) > marks.max() / 2
        if picture.colour == "inverted":
            white = ~white
            remedy = "; if its stored values were meant, turn it round with --invert-mask"
            self.warnings.append(
                f"--{flag} {path} is stored with 0 as white. It is used as a viewer shows it"
                f"{remedy * (flag == 'mask')}."
            )
        if not (marked := white != inverted).any():
            raise ValueError(f"--{flag} {path} marks no pixel; those that count must be white.")
        return marked

    def _axes(self, picture: Picture) -> int:
        """The number of spatial axes to solve over.

        With a 2-D kernel, a stack's slices are frames.
        """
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

    def _frames(self, array: Any, ndim: int) -> Any:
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

    def _floats(self, pixels: np.ndarray, known: np.ndarray | None, like: Picture) -> Tensor:
        options = self.options
        b = to_floats(pixels, options.linear and not like.linear and options.command != "deblur")
        _require_solvable(b, known)
        return b

    def stage(self, pictures: Sequence[Picture]) -> Upload[Tensor] | None:
        """Start copying pictures of one kind to the GPU; None if there is no GPU or no room."""
        size = 8 * sum(picture.pixels.size for picture in pictures)
        if not overlaps(self.device, size) or size > _STAGED_SHARE * self.budget.memory:
            return None
        floats = [self._floats(each.pixels, self._known(each), each) for each in pictures]
        return Upload(torch.cat(floats), self.device)

    def restore(
        self, pictures: Sequence[Picture], staged: Upload[Tensor] | None, progress: bool
    ) -> Callable[[], list[tuple[Tensor, list[Outcome]]]]:
        """Solve pictures of one kind.

        The returned function gives each one's floats and outcomes.
        """
        first, changes = self._fit_kernel_to(pictures[0])
        ndim = self._axes(first)
        frames: Any
        if staged is None:
            each = [self._frames(picture.pixels, ndim) for picture in pictures]
            frames = np.concatenate(each) if each[1:] else each[0]
        else:
            frames = self._frames(staged.result(), ndim)
        masks = [self._frames(m, ndim) for m in map(self._known, pictures) if m is not None]
        known = np.concatenate(masks) if masks else None
        if known is not None and not known.reshape(*known.shape[:2], -1).any(2).all():
            raise ValueError("No pixel of one of its frames or channels is known; check --mask.")
        widths = self._widths(ndim, LARGEST)
        values = self.budget.padded(frames.shape[1:], widths)
        tile = self.budget.tile(frames.shape[1:], widths)
        batches, done = list[SolvedBatch](), 0
        while done < len(frames):
            part = slice(done, done + self.budget.batch_size(values))
            b, seen = frames[part], None if known is None else known[part]
            try:
                if staged is None:
                    b = Upload(self._floats(b, seen, first), self.device).result()
                batches.append(self._solve(b, seen, first, tile, progress))
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                release_graphs()
                tile = self.budget.retreat(len(b), tile, ndim)
                continue
            done += len(b)
            for earlier in batches[-2:-1]:  # so that a long file pins little memory
                earlier.download.result()
        return partial(_by_picture, batches, first, ndim, len(pictures), changes)

    def _fit_kernel_to(self, picture: Picture) -> tuple[Picture, list[str]]:
        """Compute or resample the kernel for `picture`.

        Returns the picture with any `--voxel-size`, and notes on the changes.
        """
        options = self.options
        if (size := getattr(options, "voxel_size", None)) is not None:
            picture = with_voxel_size(picture, size)
        if options.psf is not None or options.factor > 1:
            require_no_mosaic(picture, "A kernel" if options.factor == 1 else "Enlarging")
        if options.psf == WIDEFIELD and options.command == "deblur":
            self.kernel = computed_kernel(options, picture)
        elif options.psf == WIDEFIELD:
            raise ValueError(f"--psf {WIDEFIELD} is for deblur.")
        elif self.given is not None:
            self.kernel, changes = fitted_kernel(
                self.given, self.pixel_sizes, picture, options.factor
            )
            return picture, changes
        return picture, []

    def _widths(self, ndim: int, if_blind: int) -> tuple[int, ...]:
        """The widths of the kernel that the grid is padded for, without its rim of zeros."""
        if self.kernel is None:
            return (if_blind if self.blind else 1,) * ndim
        if ndim == 3:
            return widths_to_pad(torch.from_numpy(self.kernel)[None])
        offsets = np.argwhere(self.kernel.any(0)) - np.array(self.kernel.shape[1:]) // 2
        widths = (2 * abs(offsets).max(0) + 1).tolist()
        return tuple(widths[-ndim:]) if ndim > 1 else (max(widths),)

    def _solve(
        self,
        b: Tensor,
        known: np.ndarray | None,
        like: Picture,
        tile: int | None,
        progress: bool,
    ) -> SolvedBatch:
        o, ndim = self.options, b.ndim - 2
        keywords = {name: getattr(o, name) for name in ("prior", "weight", "boundary")}
        keywords |= {**self.requested.options, **self.levels.keywords(tuple(b.shape))}
        keywords |= {"nonnegative": self.requested.nonnegative, "tile": tile}
        keywords |= {"return_solution": True, "progress": progress, "history": o.plot and not tile}
        keywords["spacing"] = (1.0,) if ndim == 1 else like.spacing if ndim == 3 else None
        psf: Any = None if self.kernel is None else self._psf(b)
        psf = psf if self.grid is None else VaryingBlur(self.grid)
        image: Any = Recording(b, source_of(like))
        with collecting() as said:
            if o.command == "deblur":
                keywords |= {
                    "region": self._region(b),
                    "strength": 1 if o.strength is None else o.strength,
                    "robust": o.robust,
                    "refine_psf": o.refine_psf,
                    "linear": o.linear or (False if o.no_linear else None),
                }
                x, solution = deblur(image, psf, mask=known, **keywords)
            elif o.command == "inpaint":
                x, solution = inpaint(image, known, **keywords)
            elif o.command == "superresolve":
                x, solution = superresolve(image, o.factor, psf=psf, mask=known, **keywords)
            else:
                x, solution = denoise(image, mask=known, robust=o.robust, **keywords)
        return SolvedBatch(x, solution, said)

    def _region(self, b: Tensor) -> Any:
        """The keyword `region` for `b`. Each plane of a stack gets the same."""
        if isinstance(self.region, tuple):
            return (slice(None), *self.region)[2 - b.ndim :]
        if self.region is not None and b.ndim == 5:
            return np.broadcast_to(self.region, (b.shape[2], *self.region.shape))
        return self.region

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


def _by_picture(
    batches: Sequence[SolvedBatch], first: Picture, ndim: int, pictures: int, changes: list[str]
) -> list[tuple[Tensor, list[Outcome]]]:
    """Sort the frames back into their pictures. `changes` says what was done to the kernel."""
    outcomes = [outcome for batch in batches for outcome in batch.outcomes()]
    count, results = len(outcomes) // pictures, []
    for start in range(0, len(outcomes), count):
        own = outcomes[start : start + count]
        x = own[0].image[None] if count == 1 else torch.stack([outcome.image for outcome in own])
        if ndim < 3:
            shape = len(first.pixels), -1, x.shape[1], *(1,) * (2 - ndim), *x.shape[2:]
            x = x.reshape(shape).transpose(1, 2)
        own[0].facts["diagnostics"] += [
            {"kind": "psf", "finding": text, "remedy": ""} for text in changes
        ]
        results.append((x, own))
    return results


def _require_solvable(b: Tensor, known: np.ndarray | None) -> None:
    """Check the values on the host, since a failed check on a GPU would end the whole run."""
    numbers = b if known is None else torch.where(torch.tensor(known), b, 0)
    require_finite(numbers, "The image", remedy="mark those pixels as missing with --mask")
    largest = max(map(abs, torch.aminmax(numbers)))
    if largest > torch.finfo(b.dtype).max ** 0.4:
        raise ValueError(f"Its values reach {largest:.2g}, whose squares overflow; rescale them.")
