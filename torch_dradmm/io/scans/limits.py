"""The sizes beyond which a scan is refused before any of it is read. No scanner writes as much."""

from __future__ import annotations

CT_SIDE, CT_SINOGRAM = 16_384, 2**28  # detector pixels along a row; the values of one row
MRI_SIDE, MRI_VALUES = 4_096, 2**32  # samples along an axis of a grid; those of one image's coils
SLICES = 2**18


def require_at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"It has {count:,} {what}, above the limit of {limit:,}; bin or split it.")
