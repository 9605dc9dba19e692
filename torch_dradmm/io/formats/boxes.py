"""The properties of the main picture in an AVIF file, which are boxes of ISO/IEC 23008-12."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from fractions import Fraction

import numpy as np


def _boxes(content: bytes, start: int, end: int) -> Iterator[tuple[bytes, int, int]]:
    """The name of each box between `start` and `end`, and where its body begins and ends."""
    while start + 8 <= end:
        size, body = int.from_bytes(content[start : start + 4]), start + 8
        if size == 1:
            size, body = int.from_bytes(content[body : body + 8]), body + 8
        stop = min(start + size, end) if size else end
        yield content[start + 4 : start + 8], body, stop
        start = max(stop, body)


def _inside(content: bytes, start: int, end: int) -> dict[bytes, tuple[int, int]]:
    return {name: (body, stop) for name, body, stop in _boxes(content, start, end)}


def properties(content: bytes) -> dict[bytes, int]:
    """The offset of each property of the main picture, by name.

    A `colr` box is listed by its kind, such as `nclx`.
    """
    start, end = _inside(content, 0, len(content))[b"meta"]
    meta = _inside(content, start + 4, end)
    main = int.from_bytes(content[meta[b"pitm"][0] + 4 : meta[b"pitm"][1]])
    own = _inside(content, *meta[b"iprp"])
    listed, at = list(_boxes(content, *own[b"ipco"])), own[b"ipma"][0]
    of_item, of_index = 4 if content[at] else 2, 1 + content[at + 3] % 2
    at += 8
    while at < own[b"ipma"][1]:
        item, count = int.from_bytes(content[at : at + of_item]), content[at + of_item]
        first, at = at + of_item + 1, at + of_item + 1 + count * of_index
        if item == main:
            numbers = (
                int.from_bytes(content[i : i + of_index]) for i in range(first, at, of_index)
            )
            indices = [number % 2 ** (8 * of_index - 1) for number in numbers]
            found = [listed[index - 1] for index in indices if index]
            # A grid's tiles hold its coding.
            shared = {name: body for name, body, _ in listed[::-1] if name == b"av1C"}
            return shared | {
                content[body : body + 4] if name == b"colr" else name: body
                for name, body, _ in found
            }
    return {}


def bit_depth(content: bytes, found: dict[bytes, int]) -> int:
    if b"pixi" in found:
        return content[found[b"pixi"] + 5]
    flags = content[found[b"av1C"] + 2]
    return 8 if not flags & 0x40 else 12 if flags & 0x20 else 10


def code_points(content: bytes, found: dict[bytes, int]) -> tuple[int, int] | None:
    """The ITU-T H.273 codes of the primaries and the transfer curve, or None."""
    return struct.unpack_from(">HH", content, found[b"nclx"] + 4) if b"nclx" in found else None


def with_code_points(content: bytes, points: tuple[int, int]) -> bytes | None:
    """The file with those codes replaced, or None if it has no box for them."""
    at = properties(content).get(b"nclx")
    return (
        None if at is None else content[: at + 4] + struct.pack(">HH", *points) + content[at + 8 :]
    )


def cropped(array: np.ndarray, content: bytes, found: dict[bytes, int]) -> np.ndarray:
    """Crop to the file's clean aperture, which applies before any rotation."""
    if b"clap" not in found:
        return array
    numbers = struct.unpack_from(">4IiIiI", content, found[b"clap"])
    width, height, right, down = map(Fraction, numbers[::2], numbers[1::2])
    top, left = (
        int(offset + (whole - size) / 2)
        for offset, whole, size in zip((down, right), array.shape, (height, width), strict=False)
    )
    part = array[max(top, 0) : top + round(height), max(left, 0) : left + round(width)]
    if part.shape[:2] != (round(height), round(width)) or not part.size:
        raise ValueError("Its crop (clean aperture) lies outside its pixels; save it again.")
    return part


def has_square_pixels(content: bytes, found: dict[bytes, int]) -> bool:
    return b"pasp" not in found or len(set(struct.unpack_from(">II", content, found[b"pasp"]))) == 1
