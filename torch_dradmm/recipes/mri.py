"""`reconstruct_mri`: an image from undersampled k-space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, Unpack, overload

import numpy as np
import torch
from torch import Tensor

from .._checks import as_tensor, require_choice
from .._diagnostics import Diagnostic, emit
from .._tensors import map_tensors
from ..ops.scanners.nufft import require_trajectory
from ..ops.space import Space
from ..solver.options import SolverOptions, require_known
from .arrays import as_mask, companion, require_numbers, same_kind, unmasked
from .keywords import Amount, Given, MRIKeywords, ScannerPrior, Values
from .measurement import Measurement, Requested
from .noise import given_level
from .physics.cartesian import cartesian_scan
from .physics.trajectories import trajectory_scan
from .pipeline.findings import RecipeSolution
from .pipeline.restore import restore
from .priors import as_prior

_MOST_COILS = 64


@overload
def reconstruct_mri(
    kspace: Given,
    mask: Values | None = None,
    sensitivities: Values | Literal["auto"] | None = None,
    *,
    return_solution: Literal[False] = False,
    **keywords: Unpack[MRIKeywords],
) -> Given: ...
@overload
def reconstruct_mri(
    kspace: Given,
    mask: Values | None = None,
    sensitivities: Values | Literal["auto"] | None = None,
    *,
    return_solution: Literal[True],
    **keywords: Unpack[MRIKeywords],
) -> tuple[Given, RecipeSolution]: ...
@overload
def reconstruct_mri(
    kspace: Given,
    mask: Values | None = None,
    sensitivities: Values | Literal["auto"] | None = None,
    *,
    return_solution: bool,
    **keywords: Unpack[MRIKeywords],
) -> Given | tuple[Given, RecipeSolution]: ...
def reconstruct_mri(
    kspace: Values,
    mask: Values | None = None,
    sensitivities: Values | Literal["auto"] | None = None,
    *,
    coil_axis: int | None = None,
    prior: ScannerPrior = "tv",
    weight: Amount | None = None,
    noise: Amount | None = None,
    centered: bool = True,
    trajectory: Values | None = None,
    shape: Sequence[int] | None = None,
    return_solution: bool = False,
    **options: Unpack[SolverOptions],
) -> Any:
    """Reconstruct an MR image: minimise ½ Σ ‖mask · F(map · x) − kspace‖² + weight · prior(x).

    The sum is over the coils, and F is the orthonormal Fourier transform of `ops.MaskedFourier` or
    `ops.NUFFT`. An echo that is off centre is centred, a noisy coil counts for less, and a dead one
    is left out.

    Args:
        kspace: Complex samples `(H, W)`, `(coils, H, W)` or `(N, coils, H, W)`. With a
            `trajectory`, the axes of its samples take the place of H and W.
        mask: True where k-space was sampled; it broadcasts. By default, where it is not zero.
        sensitivities: The coil maps, shaped like `kspace`; or `"auto"` to estimate them from its
            fully sampled middle. The result is then zero where they find no signal.
        coil_axis: The axis of the coils in `kspace` and the maps, such as -1 for coils last.
        prior: `"tv"`, `"tgv"`, `"wavelet"`, a prox or a list of them.
        weight: The weight of the prior: a number or `(N,)`. By default it follows from the noise.
        noise: The root mean square of a sample's error; by default estimated.
        centered: The lowest frequency is in the middle, and not in the corner.
        trajectory: For radial, spiral and other scans: `(*samples, 2 or 3)` in cycles per pixel.
            Maps are then shaped like the image, and are estimated unless you give them.
        shape: With a `trajectory`, the shape of the image.
        return_solution: Also return a `RecipeSolution`.
        **options: The options of `DRADMM`.

    Returns:
        The complex image `(H, W)`, or `(N, 1, H, W)` for a batch.

    >>> kspace = np.fft.fftshift(np.fft.fft2(np.ones((8, 8)), norm="ortho"))
    >>> abs(dr.reconstruct_mri(kspace)).round(2)[0, :3]
    array([1., 1., 1.])
    """
    require_known(reconstruct_mri, options)
    b, known = unmasked(kspace)
    _require_a_mask(mask)
    if isinstance(sensitivities, str):
        require_choice(sensitivities, "sensitivities, unless they are maps,", ("auto",))
    requested = Requested(weight, False, options=options)
    if trajectory is None and shape is None:
        data, batched = _cartesian(
            b, known, mask, sensitivities, coil_axis, centered, noise, requested
        )
    elif trajectory is None or shape is None:
        raise ValueError("trajectory= and shape= go together; give both, or neither.")
    else:
        scan = as_tensor(trajectory), np.atleast_1d(shape).tolist()
        data, batched = _along(b, known, mask, sensitivities, coil_axis, *scan, noise, requested)
    result = restore(data, as_prior(prior, data.b))
    return result.delivered(lambda x: same_kind(x if batched else x[0, 0], kspace), return_solution)


def _along(
    b: Tensor,
    known: Tensor | None,
    mask: Any,
    maps: Any,
    coil_axis: int | None,
    trajectory: Tensor,
    shape: Sequence[int],
    noise: Any,
    requested: Requested,
) -> tuple[Measurement, bool]:
    """The measurement of a scan along a trajectory, and whether `b` had a batch axis."""
    require_trajectory(trajectory, shape)
    samples, lead = trajectory.shape[:-1], b.ndim - trajectory.ndim + 1
    if mask is not None:
        given = as_mask(mask, b)
        with_coils = (
            coil_axis is not None and given.ndim < b.ndim and coil_axis % b.ndim == b.ndim - 1
        )
        given = Space.of(b[None]).align(given[..., None] if with_coils else given, "The mask")[0]
        known = given if known is None else known & given
    known = None if known is None else known.expand(b.shape)
    if coil_axis is not None and lead in (1, 2) and -b.ndim <= coil_axis < b.ndim:
        b, known = map_tensors(lambda x: x.movedim(coil_axis, lead - 1), (b, known))
    if not (b.is_complex() and 0 <= lead <= 2 and b.shape[lead:] == samples):
        raise ValueError(
            f"For a trajectory of shape {tuple(trajectory.shape)}, kspace must be complex with "
            f"shape ([N,] [coils,] *{tuple(samples)}), not {b.dtype} with {tuple(b.shape)}."
        )
    b, known = map_tensors(lambda x: x[(None,) * (2 - lead)].flatten(2), (b, known))
    if mask is None and not (recorded := (b != 0).any(1, keepdim=True)).all() and recorded.any():
        known = recorded.expand(b.shape) if known is None else known & recorded
    b = b if known is None else torch.where(known, b, 0)
    require_numbers(b, "kspace")
    if maps is None or isinstance(maps, str):
        maps = "auto" if b.shape[1] > 1 else None
    else:
        maps = companion(maps, b, "sensitivities")
        last = (
            coil_axis is not None and coil_axis % (lead + len(samples)) == lead + len(samples) - 1
        )
        maps = (
            maps[None]
            if maps.ndim == len(shape)
            else maps.movedim(-1, -1 - len(shape))
            if last
            else maps
        )
    sigma = given_level(noise, b)
    return trajectory_scan(
        b, known, trajectory.flatten(0, -2), shape, maps, sigma, requested
    ), lead == 2


def _cartesian(
    b: Tensor,
    known: Tensor | None,
    mask: Any,
    sensitivities: Any,
    coil_axis: int | None,
    centered: bool,
    noise: Any,
    requested: Requested,
) -> tuple[Measurement, bool]:
    """The measurement of a Cartesian scan, and whether `b` had a batch axis."""
    rank = b.ndim
    if not b.is_complex() or not 2 <= rank <= 4:
        raise ValueError(
            f"kspace must be complex, with shape ([N,] [coils,] H, W), not {b.dtype} with shape "
            f"{tuple(b.shape)}; join real and imaginary parts with torch.view_as_complex."
        )
    if coil_axis is None:
        _check_coil_axis(
            tuple(b.shape),
            maps_given=sensitivities is not None and not isinstance(sensitivities, str),
        )
    elif rank < 3 or not -rank <= coil_axis < rank:
        raise ValueError(
            f"coil_axis={coil_axis} is not an axis of coils in shape {tuple(b.shape)}."
        )

    def arranged(x: Tensor) -> Tensor:
        """Move the coil axis to position -3.

        It is counted from the end if `x` has no batch axis.
        """
        if coil_axis is None or x.ndim < 3:
            return x
        return x.movedim(max(coil_axis % rank - rank, -x.ndim), -3).contiguous()

    b, known = arranged(b)[(None,) * (4 - rank)], None if known is None else arranged(known)
    if sensitivities is None and b.shape[1] > 1:
        raise ValueError(
            f"kspace has {b.shape[1]} coils; pass their sensitivities, or "
            'sensitivities="auto" to estimate them.'
        )
    sampled = b != 0 if mask is None else Space.of(b).align(arranged(as_mask(mask, b)), "The mask")
    sampled = sampled if known is None else sampled & known
    b = torch.where(sampled, b, 0)
    require_numbers(b, "kspace")
    maps: Tensor | str | None = None
    if isinstance(sensitivities, str):
        maps = sensitivities if b.shape[1] > 1 else None
    elif sensitivities is not None:
        maps = arranged(companion(sensitivities, b, "sensitivities"))
        maps = maps[None] if maps.ndim == 2 else maps
    return cartesian_scan(b, sampled, maps, centered, given_level(noise, b), requested), rank == 4


def _require_a_mask(mask: Any) -> None:
    if isinstance(mask, str) or (
        mask is not None and as_tensor(mask).is_complex() and as_tensor(mask).imag.any()
    ):
        raise ValueError(
            "The second argument is the mask, but this looks like coil maps; pass them as "
            "sensitivities=."
        )


def _check_coil_axis(shape: tuple[int, ...], maps_given: bool) -> None:
    """Refuse k-space whose coils seem to come last. With maps it can be solved, so only warn."""
    if len(shape) > 2 and shape[-1] <= _MOST_COILS and 2 * shape[-1] <= min(shape[-3:-1]):
        finding = f"kspace has shape {shape}, so its coils seem to come last;"
        remedy = "pass coil_axis=-1, or coil_axis=-3 if they do not."
        if not maps_given:
            raise ValueError(f"{finding} {remedy}")
        emit([Diagnostic("coil axis", finding, remedy)])
