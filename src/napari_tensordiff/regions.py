"""Boxes in an array, as tuples of explicit, unit-step slices."""

from collections.abc import Iterator, Sequence
from itertools import product

Region = tuple[slice, ...]


def region_of(shape: Sequence[int]) -> Region:
    """The region that covers an array of this shape."""
    return tuple(slice(0, size) for size in shape)


def extent(region: Region) -> tuple[int, ...]:
    """The shape of a region."""
    return tuple(part.stop - part.start for part in region)


def grown(region: Region, halo: Sequence[int], shape: Sequence[int]) -> Region:
    """The region with its halo, as far as the image goes."""
    return tuple(
        slice(max(part.start - depth, 0), min(part.stop + depth, size))
        for part, depth, size in zip(region, halo, shape, strict=True)
    )


def within(region: Region, outer: Region) -> Region:
    """The region as an index into an array that holds `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, outer, strict=True))


def shifted(region: Region, steps: Sequence[int]) -> Region:
    """The region moved by so many pixels along each axis."""
    return tuple(slice(part.start + n, part.stop + n) for part, n in zip(region, steps, strict=True))


def overlap(region: Region, other: Region) -> Region:
    """What two regions have in common. It lies within `other`, even where it is empty."""
    return tuple(
        slice(min(max(a.start, b.start), b.stop), max(min(a.stop, b.stop), b.start))
        for a, b in zip(region, other, strict=True)
    )


def pieces(region: Region, unit: Sequence[int]) -> Iterator[Region]:
    """Cut a region along a grid that starts at the array's corner."""

    def parts(part: slice, n: int) -> list[slice]:
        starts = range(part.start // n * n, part.stop, n)
        return [slice(max(at, part.start), min(at + n, part.stop)) for at in starts]

    return product(*map(parts, region, unit, strict=True))


def positions(region: Region) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yield every index of a region twice: within the region, and within the whole array."""
    inside = product(*map(range, extent(region)))
    return zip(inside, product(*(range(part.start, part.stop) for part in region)), strict=True)
