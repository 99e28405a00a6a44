"""A plate against the same pixels as one stack: the rate, and the peak memory at two numbers of wells.

    python benchmarks/plates.py [--wells 384] [--side 512] [--repeats 3] [--cluster N] [--folder DIR]

Each well has one field of uint16 counts, and every eighth is empty. The stack has the same fields along T, in
the same chunks. Both are denoised into OME-Zarr with a pyramid, with the default method and no other
argument. Each run is a process of its own, timed from the call to the finished store, with opening and
calibration included. The runs alternate, and the quickest of each kind counts.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path
from string import ascii_uppercase

import numpy as np
import zarr
from memory import local_cluster, peak_bytes
from scipy.ndimage import gaussian_filter

import napari_tensordiff as td

COLUMNS = 24


def field(number: int, side: int) -> np.ndarray:
    rng = np.random.default_rng(number)
    texture = gaussian_filter(rng.standard_normal((side, side), np.float32), 4)
    cells = (texture > texture.std()) * rng.uniform(30, 300) * (number % 8 > 0)
    return (100 + rng.poisson(10 + gaussian_filter(cells, 1))).astype(np.uint16)


def add_image(group: zarr.Group, shape: tuple[int, ...]) -> zarr.Array:
    axes = [{"name": name, "type": "time" if name == "t" else "space"} for name in "tyx"[-len(shape) :]]
    datasets = [{"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1.0] * len(shape)}]}]
    group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": datasets}]}
    return group.create_array("0", shape=shape, chunks=(1,) * (len(shape) - 2) + shape[-2:], dtype="u2")


def make_plate(path: Path, stack: zarr.Array, count: int) -> None:
    root, places = zarr.create_group(path), [divmod(number, COLUMNS) for number in range(count)]
    wells = [{"path": f"{ascii_uppercase[r]}/{c + 1}", "rowIndex": r, "columnIndex": c} for r, c in places]
    rows = [{"name": name} for name in ascii_uppercase[: places[-1][0] + 1]]
    columns = [{"name": str(c + 1)} for c in range(COLUMNS)]
    root.attrs["ome"] = {"version": "0.5", "plate": {"rows": rows, "columns": columns, "wells": wells}}
    for number, entry in enumerate(wells):
        attributes = {"ome": {"version": "0.5", "well": {"images": [{"path": "0"}]}}}
        well = root.create_group(entry["path"], attributes=attributes)
        add_image(well.create_group("0"), stack.shape[1:])[...] = stack[number]


def measure(source: str, result: str, series: str | None, workers: int) -> None:
    """The child process. It prints its seconds and the peak resident bytes."""
    td.denoise(field(1, 64))  # loads the compiled kernels
    with local_cluster(workers) if workers else nullcontext() as client:
        start = time.perf_counter()
        td.process(source, result, series=series, scheduler=client)
        seconds = time.perf_counter() - start
        print(
            json.dumps([seconds, max([peak_bytes(), *(client.run(peak_bytes).values() if client else ())])])
        )


def run(source: Path, workers: int) -> tuple[float, int]:
    result = source.with_name("result.ome.zarr")
    arguments = [str(source), str(result), None if source.stem == "stack" else "all", workers]
    command = [sys.executable, __file__, "--child", json.dumps(arguments)]
    seconds, peak = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    shutil.rmtree(result)
    print(f"{source.stem}: {seconds:.2f} s, peak {peak / 1e6:.0f} MB", flush=True)
    return seconds, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--wells", type=int, default=384, help="at most 624; the smaller plate has a tenth of them")
    add("--side", type=int, default=512)
    add("--repeats", type=int, default=3)
    add("--cluster", type=int, default=0, metavar="N", help="run on N worker processes, not on threads")
    add("--folder", help="for the stores, which are removed again (default: the temporary one)")
    add("--child", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return measure(*options.child)
    counts = options.wells, max(options.wells // 10, 2)
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        paths = [Path(folder, f"{name}.zarr") for name in ("stack", *(f"{count} wells" for count in counts))]
        stack = add_image(zarr.create_group(paths[0]), (options.wells, options.side, options.side))
        for number in range(options.wells):
            stack[number] = field(number, options.side)
        for path, count in zip(paths[1:], counts, strict=True):
            make_plate(path, stack, count)
        runs = [[run(path, options.cluster) for path in paths] for _ in range(options.repeats)]
    (stacked, _), (seconds, peak), (_, small_peak) = np.min(runs, axis=0)
    print(f"{counts[0]} wells run at {stacked / seconds:.0%} of the stack's rate")
    print(f"Their peak memory is {peak / small_peak:.2f} times that of {counts[1]} wells")


if __name__ == "__main__":
    main()
