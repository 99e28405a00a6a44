"""The experiments of Roussos and Maragos (2010) and of Åström, Baravdish and Felsberg (2012)."""

import numpy as np
from common import axes_of, grey, is_colour, parser, pictures, psnr, ssim, table_head, table_row, with_noise

import napari_tensordiff as td

#: The "Proposed" column of Åström et al.'s Table 1: PSNR and SSIM at σ = 5, 10, 20, 50 and 70.
PROPOSED = {
    ("Lizard", "87065"): [(38.0, 0.99), (32.8, 0.96), (27.8, 0.91), (23.5, 0.77), (21.8, 0.70)],
    ("Snake", "175043"): [(38.3, 0.98), (33.1, 0.95), (28.4, 0.88), (24.3, 0.73), (22.7, 0.64)],
    ("Mushroom", "208001"): [(38.9, 0.97), (34.3, 0.93), (30.4, 0.86), (26.0, 0.70), (23.8, 0.62)],
    ("Owl", "8143"): [(37.0, 0.99), (33.0, 0.97), (28.0, 0.93), (23.0, 0.81), (21.0, 0.73)],
}


def at_best_time(noisy, clean, model, interval):
    """Follow the flow until the PSNR falls, in intervals that grow slowly."""
    best, time = noisy, 0.0
    while True:
        step = max(interval, time / 12)
        result = td.diffuse(best, model, step, axes=axes_of(noisy))
        if psnr(result, clean) <= psnr(best, clean):
            return best
        best, time = result, time + step


def per_channel(noisy, clean, model, interval):
    channels = [at_best_time(noisy[..., k], clean[..., k], model, interval) for k in range(3)]
    return np.stack(channels, axis=-1)


def roussos_maragos(kodak):
    """The paper gives no α. Each Beltrami flow gets the best of three for each noise level."""
    table_head(
        "Kodak", "Input", "TV", "Vectorial TV", "Classic Beltrami", "Generalized Beltrami", "Tensor TV"
    )
    for kind, images in ("grey", [grey(image) for image in kodak]), ("colour", kodak):
        for level in 15, 20, 25, 30:
            sigma = 255 * 10 ** (-level / 20)
            pairs = [(with_noise(clean, sigma, k), clean) for k, clean in enumerate(images)]

            def mean(model, interval, follow=at_best_time, chosen=pairs):
                return np.mean(
                    [psnr(follow(noisy, clean, model, interval), clean) for noisy, clean in chosen]
                )

            def beltrami(model, alphas, interval, mean=mean, few=pairs[::6]):
                return mean(
                    max(
                        (model(alpha=alpha) for alpha in alphas), key=lambda m: mean(m, interval, chosen=few)
                    ),
                    interval,
                )

            variation, colour = td.TotalVariation(epsilon=1.0), is_colour(images[0])
            scores = [
                mean(variation, sigma / 16, per_channel if colour else at_best_time),
                mean(variation, sigma / 16) if colour else None,
                beltrami(td.ClassicBeltrami, sigma * np.array([0.25, 0.5, 1]), 0.1),
                beltrami(td.GeneralizedBeltrami, sigma * np.array([0.04, 0.15, 0.6]), 0.03),
                mean(td.TensorTV(0.5, 1.0), sigma / 32),
            ]
            table_row(kind, f"{level} dB", *("" if score is None else f"{score:.2f}" for score in scores))


def astrom(bsds):
    """As in the paper, the noisy image is clipped, and scores are the means over red, green and blue."""
    table_head("Image", "σ", "Paper", "Their method", "Difference", "Their method, automatic", "`denoise`")
    for (name, number), published in PROPOSED.items():
        clean = bsds[number]

        def scores(result, clean=clean):
            return np.mean([psnr(result[..., k], clean[..., k]) for k in range(3)]), ssim(result, clean)

        for sigma, paper in zip((5, 10, 20, 50, 70), published, strict=True):
            noisy = np.clip(with_noise(clean, sigma), 0, 255)
            model = td.calibrate(noisy, "astrom", axes="YXS").settings[0].model
            stopped = scores(at_best_time(noisy, clean, model, 0.02))
            automatic = [scores(td.denoise(noisy, method, axes="YXS")) for method in ("astrom", "auto")]
            cells = [f"{db:.1f} / {similarity:.2f}" for db, similarity in (paper, stopped, *automatic)]
            table_row(name, sigma, *cells[:2], f"{stopped[0] - paper[0]:+.1f}", *cells[2:])


def main():
    options = parser(__doc__)
    options.add_argument("--only", choices=["roussos", "astrom"])
    arguments = options.parse_args()
    if arguments.only != "astrom":
        roussos_maragos(list(pictures(arguments.data / "kodak").values()))
    if arguments.only != "roussos":
        astrom(pictures(arguments.data / "bsds"))


if __name__ == "__main__":
    main()
