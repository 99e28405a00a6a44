"""Peak memory and speed of a store-to-store run, at two sizes, against the rate in memory.

    python benchmarks/memory.py [--size 4GB] [--memory 1GB] [--factor 10] [--folder DIR]

The source is a uint16 zarr array, LZ4-compressed, in which one chunk of noisy texture is repeated. Its
chunk files are hard links to one file, so it takes no room and is read from the page cache, but every chunk
is decoded. The result is an ordinary uint16 OME-Zarr store with its pyramid, and needs about as much room as
the volume; a --method that goes in rounds needs up to five times that.

Each run is a process of its own, from import to the finished store, calibration included. The
rate in memory is that of `denoise` on the whole of the first volume, with the recipe that the run chose.
"""

import argparse
import itertools
import json
import math
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import zarr
from scipy import ndimage
from zarr.codecs import BloscCodec

import napari_tensordiff as td
from napari_tensordiff.runs.budget import parse_size

CHUNK = (32, 256, 256)
LINKS_PER_FILE = 1000  # the limit of NTFS


def make_source(path: Path, size: int) -> tuple[int, ...]:
    """A volume of at least `size` bytes, about as deep as it is wide."""
    side = max(round((size / 2) ** (1 / 3) / CHUNK[1]), 1) * CHUNK[1]
    shape = (math.ceil(size / 2 / side**2 / CHUNK[0]) * CHUNK[0], side, side)
    codec = BloscCodec(cname="lz4", shuffle="shuffle")
    array = zarr.create_array(
        path, shape=shape, chunks=CHUNK, dtype="u2", compressors=codec, dimension_names="zyx"
    )
    rng = np.random.default_rng(0)
    texture = ndimage.gaussian_filter(rng.standard_normal(CHUNK), 1.2, mode="wrap")
    array[tuple(map(slice, CHUNK))] = rng.normal(2000 + 400 * np.tanh(texture / texture.std()), 100)
    original = path / "c/0/0/0"
    for count, cell in enumerate(itertools.islice(np.ndindex(array.cdata_shape), 1, None), start=1):
        chunk = path.joinpath("c", *map(str, cell))
        chunk.parent.mkdir(parents=True, exist_ok=True)
        if count % LINKS_PER_FILE:
            os.link(original, chunk)
        else:
            original = shutil.copy(original, chunk)
    return shape


def measure(source: str, result: str, method: str, memory: str, strength: str) -> None:
    """The child process. It prints its seconds and its peak resident bytes."""
    start = time.perf_counter()
    td.process(source, result, method, memory=memory, strength=float(strength), dtype="same")
    print(json.dumps([time.perf_counter() - start, peak_bytes()]))


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts at the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def run(size: int, options: argparse.Namespace, compare: bool) -> tuple[float, int]:
    """Report one size. Returns its seconds a voxel and its peak."""
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        source, result = Path(folder, "source.zarr"), Path(folder, "result.ome.zarr")
        shape = make_source(source, size)
        td.denoise(zarr.open_array(source)[:32, :64, :64], options.method)  # compiles
        arguments = source, result, options.method, options.memory, options.strength
        said = subprocess.run(
            [sys.executable, __file__, "--child", *arguments], check=True, stdout=subprocess.PIPE
        )
        seconds, peak = json.loads(said.stdout)
        stored, recipe = seconds / math.prod(shape), td.Recipe.from_dict(td.open_image(result).recipe)
        print(
            f"{shape}, {2e-9 * math.prod(shape):.2f} GB, {recipe.settings[0].model.name}: {seconds:.0f} s, "
            f"{stored * 1e9:.1f} ns a voxel, peak {peak / 1e6:.0f} MB of {options.memory}",
            flush=True,
        )
        if compare:
            volume, start = zarr.open_array(source)[...], time.perf_counter()
            td.denoise(volume, recipe, dtype="same")
            in_memory = (time.perf_counter() - start) / volume.size
            print(f"That is {in_memory / stored:.0%} of the rate in memory, {in_memory * 1e9:.1f} ns a voxel")
    return stored, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=parse_size, default="4GB", help="of the first volume")
    parser.add_argument("--factor", type=float, default=10, help="the second is this much larger; 0 skips it")
    parser.add_argument("--memory", default="1GB")
    parser.add_argument("--strength", default="1", help="a small one shortens the runs")
    parser.add_argument("--no-comparison", action="store_true", help="skip the run in memory")
    parser.add_argument("--method", default="auto")
    parser.add_argument(
        "--folder", help="for the stores, which are removed again (default: the temporary one)"
    )
    parser.add_argument("--child", nargs=5, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return measure(*options.child)
    small = run(options.size, options, not options.no_comparison)
    if options.factor:
        large = run(int(options.size * options.factor), options, False)
        speed, peak = np.divide(large, small)
        print(f"At {options.factor:g} times the size: {speed:.2f} x the time a voxel, {peak:.2f} x the peak")


if __name__ == "__main__":
    main()
