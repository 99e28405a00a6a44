"""Denoising with no parameter given, against scikit-image's TV tuned on each clean image."""

import dataclasses

import numpy as np
import peers
from common import (
    axes_of,
    best_parameter,
    best_tv_weight,
    brain,
    grey,
    microscope_pairs,
    parser,
    pictures,
    psnr,
    ssim,
    table_head,
    table_row,
    tv,
    with_noise,
)
from scipy.optimize import minimize

import napari_tensordiff as td
from napari_tensordiff.calibration import search
from napari_tensordiff.tasks.denoise import AUTOMATIC


def best_tuned(noisy, clean, recipe):
    """The best PSNR that our own parameters reach when they are chosen with the clean image."""

    def score(setting):
        return psnr(td.denoise(noisy, dataclasses.replace(recipe, settings=[setting])), clean)

    def risk(setting):
        return 1 + 255**2 * 10 ** (-score(setting) / 10) / setting.reference**2

    ndim = len(recipe.axes.rstrip("S"))
    start = max(recipe.settings[0], search.search(risk, recipe.settings[0], AUTOMATIC, ndim, True), key=score)

    def moved(x):
        contrast, time, rho = np.exp(np.clip(x, -1.5, 1.5))
        return search.scale_rho(
            search.trade_time_for_contrast(search.scale_contrast(start, contrast), time), rho
        )

    options = {"initial_simplex": np.vstack([np.zeros(3), np.diag([0.08, 0.5, 0.2])]), "maxfev": 16}
    return -minimize(lambda x: -score(moved(x)), np.zeros(3), method="Nelder-Mead", options=options).fun


def against_tv(name, pairs):
    rows = []
    for noisy, clean in pairs:
        recipe = td.calibrate(noisy, axes=axes_of(noisy))
        ours, theirs = td.denoise(noisy, recipe), tv(noisy, best_tv_weight(noisy, clean))
        scores = [measure(result, clean) for measure in (psnr, ssim) for result in (theirs, ours)]
        rows.append(
            [
                *scores,
                best_tuned(noisy, clean, recipe),
                abs(ours.mean(dtype=float) / noisy.mean(dtype=float) - 1),
            ]
        )
    theirs, ours, their_ssim, our_ssim, best, drift = np.transpose(rows)
    gains = f"{np.mean(ours - theirs):+.2f}", f"{np.min(ours - theirs):+.2f}"
    similarity = f"{their_ssim.mean():.3f}", f"{our_ssim.mean():.3f}"
    table_row(
        name,
        f"{theirs.mean():.2f}",
        f"{ours.mean():.2f}",
        *gains,
        *similarity,
        f"{np.mean(best - ours):.2f}",
        f"{drift.max():.0e}",
    )


def stabilised(noisy, clean):
    """For peers that expect even noise: the image, its noise's deviation, and the way back.

    Photon noise gets the generalised Anscombe transform, with a variance fitted to the true error.
    """
    gain, floor = np.polyfit(clean.ravel(), np.square(noisy - clean).ravel(), 1)
    if gain * clean.std() < 0.3 * np.var(noisy - clean):
        return noisy, float(np.std(noisy - clean)), lambda result: result
    floor = max(floor, -gain * float(noisy.min())) + 3 / 8 * gain**2
    even = 2 / gain * np.sqrt(gain * noisy + floor)
    sigma = float(np.std(even - 2 / gain * np.sqrt(np.maximum(gain * clean + floor, 0))))
    return even, sigma, lambda result: ((gain * result / 2) ** 2 + (gain * sigma) ** 2 / 4 - floor) / gain


def against_patch_methods(name, pairs):
    rows = []
    for noisy, clean in pairs:
        even, sigma, restore = stabilised(noisy, clean)

        def means(h, even=even, sigma=sigma, restore=restore):
            return restore(peers.non_local_means(even, h, sigma)[0])

        results = [
            tv(noisy, best_tv_weight(noisy, clean)),
            means(best_parameter(means, clean, 0.3 * sigma, 1.5 * sigma)),
            td.denoise(noisy, axes=axes_of(noisy)),
            restore(peers.block_matching(even, sigma)[0]),
        ]
        rows.append([[psnr(result, clean), ssim(result, clean)] for result in results])
    table_row(name, *(f"{db:.2f} / {similarity:.3f}" for db, similarity in np.mean(rows, axis=0)))


def sets(data, colour, together):
    for kind, images in ("grey", [grey(image) for image in colour]), ("colour", colour):
        levels = [[(with_noise(x, sigma, k), x) for k, x in enumerate(images)] for sigma in (10, 25, 50)]
        if together:
            yield f"Kodak {kind}", [pair for level in levels for pair in level]
        else:
            yield from zip((f"Kodak {kind}, σ = {sigma}" for sigma in (10, 25, 50)), levels, strict=True)
    yield "Brain, σ = 15", [(with_noise(brain(data), 15), brain(data))]
    yield "Microscope pairs", [pair[1:] for pair in microscope_pairs(data)]


def main():
    options = parser(__doc__)
    options.add_argument("--only", choices=["tv", "patches"], help="print one of the two tables")
    arguments = options.parse_args()
    kodak = list(pictures(arguments.data / "kodak").values())
    if arguments.only != "patches":
        table_head(
            "Data",
            "TV",
            "Ours",
            "Gain",
            "Least gain",
            "SSIM of TV",
            "SSIM, ours",
            "Below our best",
            "Drift of the mean",
        )
        for name, pairs in sets(arguments.data, kodak, together=False):
            against_tv(name, pairs)
        changes = [
            np.std(td.denoise(x, axes=axes_of(x)) - x) for image in kodak for x in (image, grey(image))
        ]
        print(f"\nClean images come back at {20 * np.log10(255 / max(changes)):.1f} dB or better.")
    if arguments.only != "tv":
        table_head("PSNR / SSIM", "TV", "Non-local means", "Ours", "BM3D or BM4D")
        crops = [image[128:384, 128:384] for image in kodak[::6]]
        for name, pairs in sets(arguments.data, crops, together=True):
            against_patch_methods(name, pairs)


if __name__ == "__main__":
    main()
