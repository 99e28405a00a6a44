"""Boxes in an array, as tuples of explicit, unit-step slices."""

from collections.abc import Iterator, Sequence
from itertools import product

Region = tuple[slice, ...]


def extent(region: Region) -> tuple[int, ...]:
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


def shared(first: Region, second: Region) -> Region:
    """What two regions have in common. Where that is nothing, an extent is 0 or less."""
    return tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True)
    )


def pieces(region: Region, unit: Sequence[int]) -> Iterator[Region]:
    """Cut a region along a grid that starts at the array's corner."""

    def parts(part: slice, n: int) -> list[slice]:
        starts = range(part.start // n * n, part.stop, n)
        return [slice(max(at, part.start), min(at + n, part.stop)) for at in starts]

    return product(*map(parts, region, unit))


def positions(region: Region) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yield every index of a region twice: within the region, and within the whole array."""
    inside = product(*map(range, extent(region)))
    return zip(inside, product(*(range(part.start, part.stop) for part in region)), strict=True)
