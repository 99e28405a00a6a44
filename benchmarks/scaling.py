"""Speed against scikit-image's TV, what two cores give, and an estimate for more. It takes some minutes.

The machine should be otherwise idle. The share of time under the interpreter lock needs py-spy, and the right
to trace a child process.
"""

import math
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import zarr
from common import best_tv_weight, grey, parser, pictures, psnr, table_head, table_row, timed, tv, with_noise
from llvmlite import binding
from memory import peak_bytes
from scipy import ndimage
from speed import large_images

import napari_tensordiff as td
from napari_tensordiff.backend.threads import run_block
from napari_tensordiff.kernels import compile as kernels
from napari_tensordiff.solver.plans import forget_plans, planning
from napari_tensordiff.tasks.denoise import recipe_job

PLANE, VOLUME, SMALL = "4096²", "128×384×384", "One 512² image"
FRAMES, MOTION = "48 frames of 512², each alone", "48 frames of 512², along the motion"
OPTIONS = {FRAMES: {"axes": "TYX"}, MOTION: {"axes": "TYX", "temporal": True}}

#: For each number of cores, the bytes a second that a workstation's memory is assumed to deliver.
BANDWIDTH = {8: 50e9, 32: 150e9, 64: 300e9}

#: An array of more bytes than this is taken to come from memory, and not from a core's own cache.
CACHED = 500_000


def images(data):
    """By name: the noisy pixels, the clean ones, and TV's best weight."""
    found = {}
    for name, clean, sigma, part in large_images(data):
        noisy = with_noise(clean, sigma)
        found[name] = noisy, clean, best_tv_weight(noisy[part][:1024], clean[part][:1024])
    photo = grey(pictures(data / "kodak")["kodim19"])
    small = with_noise(photo[128:640], 25)
    wide = np.pad(photo, ((0, 0), (0, 256)), "symmetric")
    clean = np.float32([ndimage.shift(wide, (-1.4 * k, -2.65 * k))[:512, :512] for k in range(48)])
    film = with_noise(clean, 25)
    found[FRAMES] = found[MOTION] = film, clean, best_tv_weight(film[24], clean[24])
    return found | {SMALL: (small, photo[128:640], best_tv_weight(small, photo[128:640]))}


@cache
def loaded(folder, name):
    """In any process: the pixels and their recipe, once the kernels and the plans are there."""
    noisy = np.load(folder / f"{name}.npy")
    recipe = td.calibrate(noisy, **OPTIONS.get(name, {}))
    for _ in range(3):
        td.denoise(noisy, recipe, workers=2)
    return noisy, recipe


def seconds(folder, name, workers):
    noisy, recipe = loaded(folder, name)
    return timed(lambda: td.denoise(noisy, recipe, workers=workers))[1]


def as_new(folder, name, repeats):
    """The seconds for an image that was not seen before, with calibration. It is shifted to make it new."""
    noisy, options = loaded(folder, name)[0], OPTIONS.get(name, {})
    others = (np.roll(noisy, 1 + k, -1) for k in range(repeats))
    return min(timed(partial(td.denoise, each, workers=2, **options))[1] for each in others)


def prepare(folder, name):
    loaded(folder, name)
    return os.getpid()


def repeat(folder, name, duration):
    end = time.monotonic() + duration
    while time.monotonic() < end:
        seconds(folder, name, 1)


def process(environment=()):
    """A new process that runs what it is given."""
    with mock.patch.dict(os.environ, environment):
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        pool.submit(int).result()
    return pool


def without_avx512():
    """The environment that hides AVX-512 from Numba and NumPy, or None if there is none to hide."""
    features = binding.get_host_cpu_features()
    if not features.get("avx512f"):
        return None
    listed = (
        ("+" if on and not name.startswith(("avx512", "avx10", "evex")) else "-") + name
        for name, on in features.items()
    )
    found = np.show_config("dicts")["SIMD Extensions"]["found"]
    hidden = " ".join(name for name in found if name.startswith(("AVX512", "X86_V4")))
    return {"NUMBA_CPU_FEATURES": ",".join(listed), "NPY_DISABLE_CPU_FEATURES": hidden}


def against_tv(folder, found):
    table_head(
        "With calibration, on two threads", "Ours", "TV", "dB over TV", "Ratio", "Ours with AVX2", "Ratio"
    )
    with process(environment := without_avx512() or {}) as narrow:
        for name, (noisy, clean, weight) in found.items():
            repeats = 21 if name == SMALL else 3
            if name != MOTION:  # which has the frames before it
                images = noisy if name == FRAMES else [noisy]
                rival, theirs = timed(lambda i=images, w=weight: [tv(each, w) for each in i], repeats - 1)
            times = [as_new(folder, name, repeats)]
            if environment:
                times.append(narrow.submit(as_new, folder, name, repeats).result())
            gain = psnr(td.denoise(*loaded(folder, name)), clean) - psnr(np.squeeze(rival), clean)
            ours, *others = ((f"{each:.3g} s", f"{theirs / each:.1f}×") for each in times)
            table_row(
                name,
                ours[0],
                f"{theirs:.3g} s",
                f"{gain:+.2f}",
                ours[1],
                *(others[0] if others else ("", "")),
            )


def lock_share(pool, folder, name):
    """The samples in which a thread holds the lock, over those in which one runs. NaN without py-spy."""
    spy = shutil.which("py-spy", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    if not spy:
        return math.nan
    process_id, counts, record = pool.submit(prepare, folder, name).result(), [], folder / "samples.txt"
    running = pool.submit(repeat, folder, name, 8.5)
    for flags, duration in (["--gil"], 6), ([], 2):
        command = [
            spy,
            "record",
            f"--pid={process_id}",
            "--rate=400",
            f"--duration={duration}",
            "--nonblocking",
        ]
        if subprocess.run(
            [*command, "--format=raw", f"--output={record}", *flags], capture_output=True
        ).returncode:
            return math.nan
        counts.append(sum(int(line.split()[-1]) for line in record.read_text().splitlines()) / duration)
    running.result()
    return counts[0] / counts[1]


def two_cores(folder, names):
    """Returns each image's share of time under the lock."""
    table_head(
        "With a recipe",
        "One thread",
        "Two threads",
        "Two processes",
        "Threads over processes",
        "Under the lock",
    )
    shares = {}
    with process() as first, process() as second:
        for name in names:
            for future in [pool.submit(prepare, folder, name) for pool in (first, second)]:
                future.result()
            times = []
            for _ in range(3):
                pair = [pool.submit(seconds, folder, name, 1) for pool in (first, second)]
                both = np.mean([each.result() for each in pair]) / 2
                times.append([*(first.submit(seconds, folder, name, n).result() for n in (1, 2)), both])
            one, two, both = np.median(times, axis=0)
            shares[name] = lock_share(first, folder, name)
            ratios = f"{one / two:.2f}×", f"{one / both:.2f}×", f"{both / two:.0%}", f"{shares[name]:.1%}"
            table_row(name, f"{one:.2f} s", *ratios)
    return shares


def traffic(noisy, recipe):
    """The bytes of the input, the result, and each large array each time that a kernel gets it."""
    counted, call = [2 * noisy.nbytes], kernels._Kernel.__call__

    def size(item):
        own = item.nbytes if isinstance(item, np.ndarray) and item.nbytes > CACHED else 0
        return sum(map(size, {id(each): each for each in item}.values())) if isinstance(item, tuple) else own

    def counting(kernel, *arguments):
        counted.append(size(arguments))
        return call(kernel, *arguments)

    forget_plans()
    with (
        mock.patch.object(kernels._Kernel, "__call__", counting),
        mock.patch.object(planning, "LARGEST_PLANNED", 0),
    ):
        td.denoise(noisy, recipe, workers=1)
    return sum(counted)


def estimates(folder, shares):
    """Amdahl's law on the measured work of the tiles for so many cores, unless the memory is slower."""
    head = (f"{cores} cores" for cores in BANDWIDTH)
    table_head("Estimate, with calibration", "Serial share", "Bytes a pixel", *head)
    for name, locked in shares.items():
        noisy, recipe = loaded(folder, name)
        job, cells = recipe_job(recipe, noisy.shape, np.dtype("f4")), []
        whole, one = job.layout.whole, seconds(folder, name, 1)
        calibration = timed(partial(td.calibrate, noisy, **OPTIONS.get(name, {})), 3)[1]
        works = {}
        for cores in BANDWIDTH:
            tiles = len(job.tiles(whole, job.tile_limits.at_once(cores)))
            same = tiles == len(job.tiles(whole))
            works[cores] = (
                tiles,
                one if same else timed(partial(run_block, job, whole, [noisy], split=cores))[1],
            )
        moved = traffic(noisy, recipe)
        for cores, (tiles, work) in works.items():
            # Along the motion, the first frame goes through all steps before the threads are all busy.
            share = 1 / cores + 1 / len(noisy) if name == MOTION else math.ceil(tiles / cores) / tiles
            parallel = max(work * (1 - locked) * share, moved * work / one / BANDWIDTH[cores])
            total = calibration + work * locked + parallel
            cells.append(f"{total:.2f} s, {(one + calibration) / total:.1f}×")
        serial = (calibration + one * locked) / (calibration + one)
        table_row(name, f"{serial:.1%}", f"{moved / noisy.size:.0f}", *cells)


def stored(path, pixels, axes, chunks):
    array = zarr.create_array(
        path, shape=pixels.shape, chunks=chunks, dtype="u2", dimension_names=axes.lower()
    )
    array[...] = np.uint16(pixels + 200)
    return str(path)


def within_budget(source):
    start = time.perf_counter()
    td.process(source, source + ".out.zarr", temporal=True, memory="2GB", dtype="same", workers=2)
    return time.perf_counter() - start, peak_bytes()


def sequence_memory(folder):
    film, recipe = loaded(folder, MOTION)
    tracemalloc.start()
    result = td.denoise(film, recipe, workers=1)
    scratch = (tracemalloc.get_traced_memory()[1] - result.nbytes) / film[0].size
    tracemalloc.stop()
    print(f"\nScratch along the motion, on one thread: {scratch:.0f} bytes for each pixel of a frame.")
    source = stored(folder / "film.zarr", np.tile(film[:30], (1, 4, 4)), "TYX", (1, 1024, 1024))
    with process() as pool:
        elapsed, peak = pool.submit(within_budget, source).result()
    print(f"30 frames of 2048² under a budget of 2 GB: a peak of {peak / 1e6:.0f} MB, in {elapsed:.0f} s.")


def dry_runs(folder, found):
    table_head("`--dry-run`", "Says", "The run takes", "Ratio")
    cases = (
        (np.tile(found[PLANE][0], (3, 3)), "YX", (1024, 1024), []),
        (np.tile(found[VOLUME][0], (2, 2, 2)), "ZYX", (64, 128, 128), []),
        (np.tile(found[MOTION][0], (6, 1, 1)), "TYX", (1, 512, 512), ["--temporal"]),
        (np.tile(found[MOTION][0], (1, 2, 2)), "TYX", (1, 1024, 1024), ["--temporal", "--memory=800MB"]),
    )
    for number, (pixels, axes, chunks, flags) in enumerate(cases):
        source = stored(folder / f"dry-{number}.zarr", pixels, axes, chunks)
        command = [
            sys.executable,
            "-m",
            "napari_tensordiff",
            "denoise",
            source,
            source + ".out.zarr",
            "--workers=2",
        ]
        run = partial(subprocess.run, check=True, capture_output=True, text=True)
        said = int(re.search(r"about (\d+) s", run([*command, *flags, "--dry-run"]).stdout)[1])
        elapsed = timed(partial(run, [*command, *flags]))[1]
        table_row(
            " ".join([axes, "×".join(map(str, pixels.shape)), *(f"`{flag}`" for flag in flags)]),
            f"{said} s",
            f"{elapsed:.1f} s",
            f"{said / elapsed:.2f}",
        )


def main():
    options = parser(__doc__)
    parts = ["tv", "cores", "memory", "dry-run"]
    options.add_argument("--only", choices=parts, nargs="+", default=parts)
    arguments = options.parse_args()
    found = images(arguments.data)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name, (noisy, *_) in found.items():
            np.save(folder / f"{name}.npy", noisy)
        if "tv" in arguments.only:
            against_tv(folder, found)
        if "memory" in arguments.only:
            sequence_memory(folder)
        if "cores" in arguments.only:
            shares = two_cores(folder, [PLANE, VOLUME, FRAMES, MOTION])
            estimates(folder, {name: share for name, share in shares.items() if not math.isnan(share)})
        if "dry-run" in arguments.only:
            dry_runs(folder, found)


if __name__ == "__main__":
    main()
