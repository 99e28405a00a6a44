"""Photographs and a brain with added noise, against a blur, scikit-image's TV, and BM3D or BM4D."""

import numpy as np
import peers
from common import (
    axes_of,
    best_blur,
    best_tv_weight,
    brain,
    grey,
    parser,
    pictures,
    psnr,
    ssim,
    table_head,
    table_row,
    tv,
    with_noise,
)
from scipy.ndimage import gaussian_filter

import napari_tensordiff as td


def photographs(data, tuned):
    """Without `tuned`, TV is left out."""
    colour = list(pictures(data / "kodak").values())
    greys = list(map(grey, colour))
    table_head("Data", "σ", "Blur", "TV", "Ours", "Least gain over TV", "SSIM, ours")
    sets = [("BSD68", list(pictures(data / "bsd68").values()), 25)]
    sets += [("Kodak grey", greys, sigma) for sigma in (3, 10, 25, 50)]
    sets += [("Kodak colour", colour, sigma) for sigma in (3, 10, 25, 50)]
    for name, images, sigma in sets:
        rows = []
        for k, clean in enumerate(images):
            noisy = with_noise(clean, sigma, k)
            result = td.denoise(noisy, axes=axes_of(noisy))
            rivals = [np.nan] * 2
            rivals[0] = psnr(best_blur(noisy, clean), clean)
            if tuned:
                rivals[1] = psnr(tv(noisy, best_tv_weight(noisy, clean)), clean)
            rows.append([*rivals, psnr(result, clean), ssim(result, clean)])
        blur, theirs, ours, similarity = np.transpose(rows)
        means = (f"{each.mean():.2f}" for each in (blur, theirs, ours))
        table_row(name, sigma, *means, f"{np.min(ours - theirs):+.2f}", f"{similarity.mean():.3f}")
    changes = [np.std(td.denoise(image, axes=axes_of(image)) - image) for image in colour + greys]
    print(f"\nClean images come back at {20 * np.log10(255 / max(*changes, 1e-3)):.1f} dB or better.")


def matched(noisy, clean):
    return peers.block_matching(noisy, float(np.std(noisy - clean)))[0]


def matched_photons(noisy, clean):
    """On the Anscombe transform, with the true gain."""
    gain = np.var(noisy - clean) / clean.mean()
    even = peers.block_matching(2 * np.sqrt(noisy / gain + 3 / 8), 1.0)[0]
    return gain * ((even / 2) ** 2 - 1 / 8)


def matched_spectrum(noisy, clean):
    """With the true spectrum of the noise."""
    import bm4d

    vars(np).setdefault("trapz", np.trapezoid)  # bm4d still calls it by its former name
    impulse = np.zeros(noisy.shape)
    impulse[0, 0, 0] = 1
    power = np.abs(np.fft.fftn(gaussian_filter(impulse, _GRAIN, mode="wrap"))) ** 2
    return bm4d.bm4d(noisy, power / power.mean() * np.var(noisy - clean) * noisy.size)


#: The blur of the correlated noise, in voxels.
_GRAIN = 0.7


def cases(data):
    """(name, pairs, spacing, rival)."""
    crops = [image[128:384, 128:384] for image in list(pictures(data / "kodak").values())[::6]]
    for kind, images in ("grey", list(map(grey, crops))), ("colour", crops):
        pairs = [(with_noise(x, sigma, k), x) for sigma in (10, 25, 50) for k, x in enumerate(images)]
        yield f"Kodak {kind}", pairs, None, matched
    clean, random = brain(data), np.random.default_rng(0)
    yield "Brain, σ = 15", [(with_noise(clean, 15), clean)], None, matched
    yield (
        "Brain, a photon for 4 levels",
        [(np.float32(4 * random.poisson(clean / 4)), clean)],
        None,
        matched_photons,
    )
    noise = gaussian_filter(random.standard_normal(clean.shape, np.float32), _GRAIN, mode="wrap")
    yield "Brain, correlated, σ = 10", [(clean + 10 * noise / noise.std(), clean)], None, matched_spectrum
    yield (
        "Brain, Rician, σ = 15",
        [(np.hypot(with_noise(clean, 15), with_noise(0 * clean, 15, 1)), clean)],
        None,
        matched,
    )
    thick = brain(data, 96)[:, 16:80, 16:80].reshape(24, 4, 64, 64).mean(axis=1)
    yield "Brain in slices of 4, σ = 15", [(with_noise(thick, 15), thick)], (4, 1, 1), matched


def against_block_matching(data, rival):
    table_head("Data", "Blur", "Ours", "BM3D or BM4D", "Difference", "Least difference")
    for name, pairs, spacing, match in cases(data):
        rows = []
        for noisy, clean in pairs:
            results = best_blur(noisy, clean), td.denoise(noisy, axes=axes_of(noisy), spacing=spacing)
            rows.append(
                [
                    *(psnr(each, clean) for each in results),
                    psnr(match(noisy, clean), clean) if rival else np.nan,
                ]
            )
        blur, ours, theirs = np.transpose(rows)
        means = (f"{each.mean():.2f}" for each in (blur, ours, theirs))
        table_row(name, *means, f"{np.mean(ours - theirs):+.2f}", f"{np.min(ours - theirs):+.2f}")


def main():
    options = parser(__doc__)
    options.add_argument("--only", choices=["photographs", "matching"], help="print one of the two tables")
    options.add_argument("--no-rivals", action="store_true", help="leave out the slow peers")
    arguments = options.parse_args()
    if arguments.only != "matching":
        photographs(arguments.data, not arguments.no_rivals)
    if arguments.only != "photographs":
        against_block_matching(arguments.data, not arguments.no_rivals)


if __name__ == "__main__":
    main()
