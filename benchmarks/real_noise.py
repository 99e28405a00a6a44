"""Real noisy images with their references, against the Gaussian blur that is best for each."""

import numpy as np
from common import best_blur, fitted_psnr, parser, psnr, real_pairs, table_head, table_row

import napari_tensordiff as td

NAMED = "tensor-tv", "beltrami", "trace"


def pairs(data, methods):
    table_head("Pairs", "Count", "Noisy", "Blur", *(f"`{method}`" for method in methods))
    plain = []
    for folder in sorted((data / "pairs").iterdir()):
        rows = []
        for noisy, clean in real_pairs(folder):
            results = [noisy, best_blur(noisy, clean, fitted_psnr), *(td.denoise(noisy, m) for m in methods)]
            rows.append([fitted_psnr(result, clean) for result in results])
            if folder.name == "fmd-test":
                plain.append(psnr(results[2], clean))
        before, blur, *ours = np.transpose(rows)
        gains = (f"{np.mean(each - blur):+.2f} ({np.min(each - blur):+.2f})" for each in ours)
        table_row(f"`{folder.name}`", len(rows), f"{before.mean():.2f}", f"{blur.mean():.2f}", *gains)
    print(f"\nfmd-test without a fit: {np.mean(plain):.2f} dB, and {np.min(plain):.2f} at the least.")


def spots():
    """The flux within 3.5 widths of a spot, over a ring around it, as a share of that in the counts."""
    heights = 3, 5, 8
    table_head("Width", "Background", *(f"Peak of {height} σ" for height in heights))
    random = np.random.default_rng(0)
    centres = (15.5 + random.uniform(-3, 3, (2, 16, 16))).repeat(32, 1).repeat(32, 2)
    radius = np.hypot(*(np.indices((512, 512)) % 32 - centres))
    for width in 1.0, 1.3:
        for background in 5, 100:
            cells = []
            for height in heights:
                shape = np.exp(-((radius / width) ** 2) / 2)
                counts = random.poisson(background + height * np.sqrt(background) * shape)
                inside, ring = radius < 3.5 * width, (radius > 7) & (radius < 12)
                before, after = (
                    image[inside].mean() - image[ring].mean() for image in (counts, td.denoise(counts))
                )
                cells.append(f"{after / before:.0%}")
            table_row(width, background, *cells)


def main():
    options = parser(__doc__)
    options.add_argument("--auto-only", action="store_true", help="leave out the named models")
    arguments = options.parse_args()
    pairs(arguments.data, ("auto",) if arguments.auto_only else ("auto", *NAMED))
    spots()


if __name__ == "__main__":
    main()
