"""Whether `uncertainty` holds nine in ten errors, whether it ranks them, and how long it takes."""

import numpy as np
from common import (
    brain,
    grey,
    on_its_scale,
    parser,
    pictures,
    real_pairs,
    table_head,
    table_row,
    timed,
    with_noise,
)
from scipy.ndimage import gaussian_filter
from sequences import sequences

import napari_tensordiff as td


def white(random, clean, sigma):
    return clean + random.normal(0, sigma, clean.shape)


def photons(random, clean, sigma):
    gain = sigma**2 / clean.mean()
    return gain * random.poisson(clean / gain)


def correlated(random, clean, sigma):
    field = gaussian_filter(random.standard_normal(clean.shape), 0.7)
    return clean + sigma * field / field.std()


def scores(result, bars, clean):
    """The share of errors within the 90 % interval, and the error of the tenth with the widest bars over
    that of the tenth with the narrowest."""
    errors = np.abs(result - clean).ravel()
    low, high = np.quantile(bars, [0.1, 0.9])
    worst, best = (np.mean(errors[chosen.ravel()] ** 2) for chosen in (bars >= high, bars <= low))
    return np.mean(errors <= 1.645 * bars.ravel()), np.sqrt(worst / best)


def row(title, pairs, **options):
    found = []
    for noisy, clean in pairs:
        recipe = td.calibrate(noisy, **options)
        found.append(scores(td.denoise(noisy, recipe), td.uncertainty(noisy, recipe), clean))
    held, ranking = np.transpose(found)
    table_row(title, len(found), f"{held.mean():.1%}", f"{held.min():.1%}", f"{np.median(ranking):.1f}")


def coverage(data):
    random, kodak = np.random.default_rng(0), list(pictures(data / "kodak").values())
    cube = brain(data, 96)
    sets = {
        "Kodak grey": ([grey(each) for each in kodak[::2]], (10, 25), {}),
        "Brain": ([cube], (8, 15, 25), {}),
        "Brain in slices of 4": ([cube.reshape(24, 4, 96, 96).mean(1)], (8, 15, 25), {"spacing": (4, 1, 1)}),
    }
    table_head("Data", "Images", "Within ±1.645 bars", "In the worst image", "Worst tenth over best")
    for title, (images, sigmas, options) in sets.items():
        for noise in white, photons, correlated:
            pairs = ((noise(random, clean, sigma), clean) for clean in images for sigma in sigmas)
            row(f"{title}, {noise.__name__}", pairs, **options)
    crops = [each[128:384, 128:384] for each in kodak[1::3]]
    row("Kodak colour, white", ((white(random, each, 20), each) for each in crops), axes="YXS")
    for title, clips, sigma in sequences(data, None):
        pairs = ((white(random, clip[:16], sigma), clip[:16]) for clip in clips)
        row(title, pairs, axes="TZYX" if clips[0].ndim == 4 else "TYX", temporal=True)
    for folder in sorted((data / "pairs").iterdir()):
        row(f"`{folder.name}`", (on_its_scale(*pair) for pair in real_pairs(folder)))


def times(data, side):
    picture = grey(next(iter(pictures(data / "kodak").values())))
    images = {
        f"{side}²": np.pad(picture, [(0, side)] * 2, "symmetric")[:side, :side],
        f"{side // 8}³": np.pad(brain(data), (0, side // 8), "symmetric")[*[slice(side // 8)] * 3],
    }
    table_head("Image", "`denoise`, s", "`uncertainty`, s", "Ratio")
    for title, clean in images.items():
        noisy = with_noise(clean, 20)
        first, second = (timed(lambda v=verb, n=noisy: v(n), 4)[1] for verb in (td.denoise, td.uncertainty))
        table_row(title, f"{first:.2f}", f"{second:.2f}", f"{second / first:.2f}×")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--times", type=int, metavar="SIDE", help="time images of this size instead")
    given = arguments.parse_args()
    times(given.data, given.times) if given.times else coverage(given.data)
