"""A named model's step against TV's, the scratch, start-up, and a picture of quality against time."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import peers
from common import (
    brain,
    grey,
    parser,
    pictures,
    psnr,
    table_head,
    table_row,
    timed,
    tv,
    with_noise,
)

import napari_tensordiff as td

THREADS = 2


def large_images(data):
    """(name, clean, sigma, a part on which to tune TV). Both are real images, repeated to fill the size."""
    tiles = [grey(x) if len(x) == 512 else grey(x).T for x in pictures(data / "kodak").values()]
    mosaic = np.block([[tiles[(6 * i + j) % len(tiles)] for j in range(6)] for i in range(8)])[:, :4096]
    yield "4096²", np.ascontiguousarray(mosaic), 25, np.s_[:2048]
    yield (
        "128×384×384",
        np.pad(brain(data, 96), ((0, 32), (0, 288), (0, 288)), "symmetric"),
        15,
        np.s_[:96, :96, :96],
    )


def pace(clean, sigma):
    """Our seconds a pixel, with calibration."""
    noisy = with_noise(clean, sigma)
    return timed(lambda: td.denoise(noisy, workers=THREADS), 4)[1] / noisy.size


def single_step(name, noisy):
    """What eight further steps or iterations add to a call: no loading, storing or overlap of tiles."""
    model, double = td.TensorTV(0.5, 1.0), noisy.astype(np.float64)
    runs = [
        lambda steps: td.diffuse(noisy, model, steps / 4, workers=1, halo=0),
        lambda steps: tv(noisy, 15, eps=0, max_num_iter=steps),
        lambda steps: tv(double, 15, eps=0, max_num_iter=steps),
    ]
    repeats = 8 if noisy.ndim == 2 else 3
    times = [[[timed(partial(run, steps))[1] for steps in (2, 10)] for run in runs] for _ in range(repeats)]
    ours, *theirs = np.diff(np.min(times, axis=0))[:, 0] / 8 / noisy.size * 1e9
    for dtype, time in zip(("float32", "float64"), theirs, strict=True):
        cells = f"{ours:.1f} ns", f"{time:.1f} ns", f"{time / ours:.1f}×"
        table_row(f"One Tensor TV step against one TV iteration in {dtype}, {name}", *cells)


def scratch(volume):
    """Megabytes for each thread besides input and output. The kernels allocate nothing themselves."""
    tracemalloc.start()
    result = td.denoise(volume, workers=THREADS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - result.nbytes) / THREADS / 1e6


def rivals(name, clean, sigma, large_rate):
    """Prints a table, and returns (label, seconds, PSNR) for the picture."""
    noisy, points = with_noise(clean, sigma), []
    for peer in peers.diffusion_peers(clean.ndim):
        parameters = peers.tuned(peer, noisy, clean)
        result, seconds = min((peer.run(noisy, *parameters) for _ in range(2)), key=lambda run: run[1])
        points.append((peer.name, seconds, psnr(result, clean)))
    result, seconds = peers.block_matching(noisy, sigma)
    points.append(("BM3D" if clean.ndim == 2 else "BM4D", seconds, psnr(result, clean)))
    methods = {f"ours, {m} recipe": td.calibrate(noisy, m) for m in ("tensor-tv", "auto")} | {
        "ours, with calibration": "auto"
    }
    for label, method in methods.items():
        result, seconds = timed(lambda method=method: td.denoise(noisy, method, workers=THREADS), 5)
        points.append((label, seconds, psnr(result, clean)))

    table_head(name, "Seconds", "PSNR")
    for label, seconds, score in points:
        table_row(label, f"{seconds:.3f}", f"{score:.2f}")
    (_, their_time, their_score), (matcher, matching_time, _) = points[1], points[-4]
    reached = [seconds for _, seconds, score in points[-3:-1] if score >= their_score]
    print(
        f"\nG'MIC's best PSNR is reached {their_time / min(reached):.1f}× sooner."
        if reached
        else "\nG'MIC is better."
    )
    ratio = matching_time / clean.size / large_rate
    print(f"A pixel of the large image, with calibration, is {ratio:.0f}× faster than {matcher}.")
    return points


def draw(panels, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (name, points) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for (label, seconds, score), marker in zip(points, "osD^vPX*h", strict=False):
            axes.plot(seconds, score, marker, color="C3" if label.startswith("ours") else "C0", label=label)
        axes.set(xscale="log", xlabel="seconds", ylabel="PSNR, dB", title=name)
        axes.legend(fontsize=7)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def start_up():
    first = (
        "import numpy as np, napari_tensordiff as td; td.denoise(np.random.default_rng(0).normal(size={}))"
    )
    commands = {
        "`import napari_tensordiff`": ["-c", "import napari_tensordiff"],
        "`tensordiff --help`": ["-m", "napari_tensordiff", "--help"],
        "First 2-D denoise": ["-c", first.format((256, 256))],
        "First 3-D denoise": ["-c", first.format((32, 64, 64))],
    }
    table_head("New process", "After installing, s", "Later, s")
    for name, command in commands.items():
        with tempfile.TemporaryDirectory() as cache:
            options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "check": True, "capture_output": True}
            times = [
                timed(lambda c=command, o=options: subprocess.run([sys.executable, *c], **o), n)[1]
                for n in (1, 3)
            ]
        table_row(name, *(f"{seconds:.2f}" for seconds in times))


def main():
    options = parser(__doc__)
    options.add_argument("--picture", type=Path, default=Path("results/speed.png"))
    options.add_argument("--no-rivals", action="store_true", help="compare with scikit-image alone")
    arguments = options.parse_args()
    images = list(large_images(arguments.data))
    table_head("Measure", "Ours", "Peer", "Ratio")
    rates = [pace(clean, sigma) for _, clean, sigma, _ in images]
    volume = with_noise(np.pad(images[1][1], ((0, 384), (0, 128), (0, 128)), "symmetric"), 15)
    single_step("2048²", with_noise(images[0][1][:2048, :2048], 25))
    single_step("256³", volume[:256, :256, :256].copy())
    sizes = scratch(volume[:256, :256, :256].copy()), scratch(volume)
    print("\nScratch for each thread: {:.0f} MB for 256³, {:.0f} MB for 512³.".format(*sizes))
    start_up()
    if not arguments.no_rivals:
        photo = grey(pictures(arguments.data / "kodak")["kodim19"])[128:640]
        cases = ("512², σ = 25", photo, 25, rates[0]), ("64³, σ = 15", brain(arguments.data), 15, rates[1])
        panels = {case[0]: rivals(*case) for case in cases}
        draw(panels, arguments.picture)


if __name__ == "__main__":
    main()
