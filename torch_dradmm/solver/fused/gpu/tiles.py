"""How the programs of a launch share a block, and how they read and write its arrays.

A block is (N, C, direction, pixel). Each program takes a tile of consecutive pixels, and holds the
`members` of their groups as a tuple of vectors, ordered by channel, direction and complex part. A
group too large for the registers is visited in `chunks`. No program reads what another writes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import triton.language as tl

from .launching import device_function


@dataclass(frozen=True)
class Extent:
    """The lengths of an array that broadcasts against a block, each 1 or the block's own."""

    channels: int
    directions: int
    has_pixels: bool


@dataclass(frozen=True)
class BlockShape:
    """All that a block's kernels are compiled for. The sizes of batch and picture are not in it."""

    index: int  # of the block
    formula: int
    channels: int
    directions: int
    parts: int
    own_channels: int  # the channels that a program holds at a time
    own_directions: int
    members: int  # own_channels · own_directions · parts
    group: int  # consecutive members that share a norm
    chunks: int
    outer_channels: int  # the number of programs along that axis
    outer_directions: int
    inner_directions: int  # the number of chunks along that axis
    groups: Extent  # the extent of an array with one entry for each group
    term0: Extent | None
    term1: Extent | None
    term2: Extent | None
    term3: Extent | None
    differences: int  # the number of last axes along which differences are taken
    gain0: float
    gain1: float
    gain2: float
    periodic: bool
    tiny: float  # the least normal number
    tile: int
    is_long: bool  # an index within one channel needs 64 bits


class Place(NamedTuple):
    """A tile of pixels, and the first of the members that a program holds there."""

    sample: tl.tensor  # 64 bits wide, and so is every offset made from it
    channel: tl.tensor
    direction: tl.tensor
    size: tl.tensor  # the real numbers in one channel and direction
    rows: tl.tuple  # where each member starts in an array of the block's shape
    pictures: tl.tuple  # with differences: where each member starts in an array shaped like s
    index: tl.tensor  # of each pixel's first part from there
    inside: tl.tensor  # False where the tile overhangs; there it repeats the last pixel
    coordinates: tl.tuple  # along each axis that has differences
    lengths: tl.tuple
    strides: tl.tuple


class StepScalars(NamedTuple):
    """One sample's and block's scalars of `solver.step`, in the order of the table's rows."""

    kappa: tl.tensor
    alpha_kappa: tl.tensor
    mu: tl.tensor
    mu_share: tl.tensor  # μ/(1 + μ)
    theta: tl.tensor
    anchor: tl.tensor  # μ/(θβ)
    step: tl.tensor  # of the prox: 1/(β(1 + μ))
    penalty: tl.tensor  # β₁ = βκ
    over_beta: tl.tensor
    alpha_over_beta: tl.tensor


ROWS = tl.constexpr(len(StepScalars._fields))


@device_function
def coefficients(
    table: tl.tensor, samples: tl.tensor, sample: tl.tensor, block: tl.constexpr
) -> StepScalars:
    """Read one sample's and block's scalars from a table (blocks, ROWS, N)."""
    rows = samples.to(tl.int64)
    first = table + block * ROWS * rows + sample
    return StepScalars(
        tl.load(first),
        tl.load(first + rows),
        tl.load(first + 2 * rows),
        tl.load(first + 3 * rows),
        tl.load(first + 4 * rows),
        tl.load(first + 5 * rows),
        tl.load(first + 6 * rows),
        tl.load(first + 7 * rows),
        tl.load(first + 8 * rows),
        tl.load(first + 9 * rows),
    )


@device_function
def _quotient(a: tl.tensor, b: tl.tensor, L: tl.constexpr) -> tl.tensor:
    """a // b for numbers that are not negative, which a GPU divides faster."""
    return a // b if L.is_long else (a.to(tl.uint32) // b.to(tl.uint32)).to(tl.int32)


@device_function
def locate(depth: tl.tensor, height: tl.tensor, width: tl.tensor, L: tl.constexpr) -> Place:
    """This program's place in a block whose pictures have that size."""
    if L.is_long:
        width = width.to(tl.int64)
    pixels = depth * (height * width)
    tiles = (pixels + (L.tile - 1)) // L.tile
    outer = tl.program_id(0) // tiles
    pixel = tl.program_id(0) % tiles * L.tile + tl.arange(0, L.tile)
    inside = pixel < pixels
    pixel = tl.minimum(pixel, pixels - 1)
    line = _quotient(pixel, width, L)
    coordinates = ()
    lengths = ()
    strides = ()
    if L.differences > 2:
        coordinates += (_quotient(pixel, height * width, L),)
        lengths += (depth,)
        strides += (height * width * L.parts,)
    if L.differences > 1:
        coordinates += (line - _quotient(line, height, L) * height,)
        lengths += (height,)
        strides += (width * L.parts,)
    if L.differences > 0:
        coordinates += (pixel - line * width,)
        lengths += (width,)
        strides += (tl.full((), L.parts, tl.int32),)
    corner = Place(
        (outer // (L.outer_directions * L.outer_channels)).to(tl.int64),
        outer // L.outer_directions % L.outer_channels,
        outer % L.outer_directions,
        pixels * L.parts,
        (),
        (),
        pixel * L.parts,
        inside,
        coordinates,
        lengths,
        strides,
    )
    return _with_members(corner, corner.channel, corner.direction, L)


@device_function
def chunk_of(at: Place, chunk: tl.tensor, L: tl.constexpr) -> Place:
    """The same pixels, with the members of that chunk."""
    if L.chunks > 1:
        channel = at.channel + chunk // L.inner_directions
        at = _with_members(at, channel, at.direction + chunk % L.inner_directions, L)
    return at


@device_function
def _with_members(at: Place, channel: tl.tensor, direction: tl.tensor, L: tl.constexpr) -> Place:
    rows = ()
    pictures = ()
    for own in tl.static_range(L.own_channels):
        plane = at.sample * L.channels + channel + own
        picture = plane * at.size
        for along in tl.static_range(L.own_directions):
            row = (plane * L.directions + direction + along) * at.size
            rows += (row,) if L.parts == 1 else (row, row + 1)
            pictures += (picture,) if L.parts == 1 else (picture, picture + 1)
    return Place(
        at.sample,
        channel,
        direction,
        at.size,
        rows,
        pictures,
        at.index,
        at.inside,
        at.coordinates,
        at.lengths,
        at.strides,
    )


@device_function
def previous(at: Place, axis: tl.constexpr, L: tl.constexpr) -> Place:
    """The pixels one step back along an axis of the differences, around the border."""
    move = tl.where(at.coordinates[axis] > 0, -1, at.lengths[axis] - 1)
    coordinates = ()
    for other in tl.static_range(L.differences):
        if other == axis:
            coordinates += (at.coordinates[other] + move,)
        else:
            coordinates += (at.coordinates[other],)
    return Place(
        at.sample,
        at.channel,
        at.direction,
        at.size,
        at.rows,
        at.pictures,
        at.index + move * at.strides[axis],
        at.inside,
        coordinates,
        at.lengths,
        at.strides,
    )


@device_function
def address(array: tl.tensor, at: Place, member: tl.constexpr) -> tl.tensor:
    """Where a member is in an array of the block's shape."""
    return array + at.rows[member] + at.index


@device_function
def broadcast_address(
    array: tl.tensor,
    sample: tl.tensor,
    at: Place,
    member: tl.constexpr,
    extent: tl.constexpr,
    L: tl.constexpr,
) -> tl.tensor:
    """Where a member is in row `sample` of an array that has only that `extent`."""
    row = sample
    if extent.channels > 1:
        row = row * extent.channels + at.channel + member // (L.parts * L.own_directions)
    if extent.directions > 1:
        row = row * extent.directions + at.direction + member // L.parts % L.own_directions
    if extent.has_pixels:
        found = array + (row * at.size + member % L.parts) + at.index
    else:
        found = array + row
    return found


@device_function
def load_members(array: tl.tensor, at: Place, L: tl.constexpr) -> tl.tuple:
    values = ()
    for member in tl.static_range(L.members):
        values += (tl.load(address(array, at, member)),)
    return values


@device_function
def store_members(array: tl.tensor, values: tl.tuple, at: Place, L: tl.constexpr) -> None:
    for member in tl.static_range(L.members):
        tl.store(address(array, at, member), values[member], at.inside)


@device_function
def accumulate(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    tl.store(pointers, tl.load(pointers) + values, mask)


@device_function
def with_gain(x: tl.tensor, axis: tl.constexpr, L: tl.constexpr) -> tl.tensor:
    """`x` over the spacing along that axis."""
    gain: tl.constexpr = L.gain0 if axis == 0 else L.gain1 if axis == 1 else L.gain2
    if gain != 1:
        x = x * gain
    return x


@device_function
def load_image(source: tl.tensor, at: Place, L: tl.constexpr) -> tl.tuple:
    """d, which is the `source` itself or else its forward differences."""
    if L.differences == 0:
        image = load_members(source, at, L)
    else:
        ahead = ()
        for axis in tl.static_range(L.differences):
            last = at.lengths[axis] - 1
            move = tl.where(at.coordinates[axis] < last, 1, -last if L.periodic else 0)
            ahead += (at.index + move * at.strides[axis],)
        image = ()
        for member in tl.static_range(L.members):
            picture = source + at.pictures[member]
            rise = tl.load(picture + ahead[member // L.parts % L.differences])
            rise -= tl.load(picture + at.index)
            image += (with_gain(rise, member // L.parts % L.differences, L),)
    return image


@device_function
def store_sums(
    sums: tl.tensor, terms: tl.tuple, at: Place, chunk: tl.tensor, L: tl.constexpr
) -> None:
    """Write this program's own share of each sum into (terms, programs, chunks).

    The caller adds those up. Atomic additions would come in another order each time.
    """
    programs = tl.num_programs(0).to(tl.int64)
    for number in tl.static_range(len(terms)):
        place = (number * programs + tl.program_id(0)) * L.chunks + chunk
        tl.store(sums + place, tl.sum(tl.where(at.inside, terms[number], 0), 0))
