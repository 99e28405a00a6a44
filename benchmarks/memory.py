"""Peak memory and speed of a store-to-store run: at two sizes, against the rate in memory, and on a cluster.

    python benchmarks/memory.py [--size 4GB] [--memory 1GB] [--factor 10] [--cluster 1 2] [--folder DIR]

The source is a uint16 zarr array, LZ4-compressed, in which one chunk of noisy texture is repeated. Its
chunk files are hard links to one file, so it takes no room and is read from the page cache, but every chunk
is decoded. The result is an ordinary uint16 OME-Zarr store with its pyramid, and needs about as much room as
the volume; a --method that goes in rounds needs up to five times that.

Each run is a process of its own, from import to the finished store, calibration included. The
rate in memory is that of `denoise` on the whole of the first volume, with the recipe that the run chose.
A LocalCluster has one thread and the whole budget for each worker process. Its start is not timed, and its
peak is that of the largest worker.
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
from contextlib import nullcontext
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


def measure(source: str, result: str, workers: int, **arguments) -> None:
    """The child process. It prints its seconds and the peak resident bytes."""
    with local_cluster(workers) if workers else nullcontext() as client:
        start = time.perf_counter()
        td.process(source, result, dtype="same", scheduler=client, **arguments)
        seconds = time.perf_counter() - start
        print(json.dumps([seconds, max(client.run(peak_bytes).values()) if client else peak_bytes()]))


def local_cluster(workers: int):
    from distributed import Client

    return Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts at the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def run(source: Path, options: argparse.Namespace, workers: int = 0) -> tuple[float, int, td.Recipe]:
    """Report one run, on threads or on a cluster. Returns its seconds a voxel, its peak and its recipe."""
    result, shape = source.with_name("result.ome.zarr"), zarr.open_array(source).shape
    arguments = {name: getattr(options, name) for name in ("method", "memory", "strength", "sharded")}
    arguments |= {"source": str(source), "result": str(result), "workers": workers}
    command = [sys.executable, __file__, "--child", json.dumps(arguments)]
    seconds, peak = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    recipe = td.Recipe.from_dict(td.open_image(result).recipe)
    files = sum(len(names) for _, _, names in os.walk(result))
    shutil.rmtree(result)
    voxels, where = math.prod(shape), f"{workers} worker(s)" if workers else "threads"
    print(
        f"{shape}, {2e-9 * voxels:.2f} GB, {where}: {seconds:.0f} s, "
        f"{seconds / voxels * 1e9:.1f} ns a voxel, "
        f"peak {peak / 1e6:.0f} MB of {options.memory}, {files:,} files",
        flush=True,
    )
    return seconds / voxels, peak, recipe


def compare_with_memory(source: Path, recipe: td.Recipe, stored: float) -> None:
    volume, start = zarr.open_array(source)[...], time.perf_counter()
    td.denoise(volume, recipe, dtype="same")
    in_memory = (time.perf_counter() - start) / volume.size
    print(
        f"That is {in_memory / stored:.0%} of the rate in memory, {in_memory * 1e9:.1f} ns a voxel",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--size", type=parse_size, default="4GB", help="of the first volume")
    add("--factor", type=float, default=10, help="the second is this much larger; 0 skips it")
    add("--cluster", type=int, nargs="+", default=[], metavar="N", help="also run the first on N workers")
    add("--memory", default="1GB")
    add("--strength", type=float, default=1.0)
    add("--sharded", action="store_true")
    add("--no-comparison", action="store_true", help="skip the run in memory")
    add("--method", default="auto")
    add("--folder", help="for the stores, which are removed again (default: the temporary one)")
    add("--child", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return measure(**options.child)
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        small, large = Path(folder, "small.zarr"), Path(folder, "large.zarr")
        make_source(small, options.size)
        td.denoise(zarr.open_array(small)[:32, :64, :64], options.method)  # compiles
        seconds, peak, recipe = run(small, options)
        if not options.no_comparison:
            compare_with_memory(small, recipe, seconds)
        times = [run(small, options, workers)[0] for workers in options.cluster]
        for workers, each in zip(options.cluster[1:], times[1:], strict=True):
            print(
                f"{workers} workers are {times[0] / each:.2f} x as fast as {options.cluster[0]}", flush=True
            )
        if options.factor:
            make_source(large, int(options.size * options.factor))
            speed, growth = np.divide(run(large, options)[:2], (seconds, peak))
            print(f"{options.factor:g} x the size: {speed:.2f} x the time a voxel, {growth:.2f} x the peak")


if __name__ == "__main__":
    main()
