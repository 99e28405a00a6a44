"""How often `assess` warns: on good results, on harmful ones, and on real pairs at several strengths."""

import dataclasses
import logging
from collections import defaultdict

import numpy as np
from common import fitted_psnr, grey, parser, pictures, psnr, real_pairs, table_head, table_row
from harm import reduced
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import napari_tensordiff as td

STRENGTHS = (0.25, 0.5, 1, 4, 16)
#: A result is harmful if it is this much worse than its input, and good if it is this much better.
MARGIN_DB = 1.0


def results(noisy, method):
    recipe = td.calibrate(noisy, method)
    for strength in STRENGTHS:
        scaled = dataclasses.replace(recipe, strength=strength)
        yield strength, scaled, td.denoise(noisy, scaled)


def strengths(data, method):
    rows = defaultdict(list)
    pairs = ((folder, *pair) for folder in sorted((data / "pairs").iterdir()) for pair in real_pairs(folder))
    for folder, noisy, clean in pairs:
        found = {
            s: (td.assess(noisy, after, recipe), fitted_psnr(after, clean))
            for s, recipe, after in results(noisy, method)
        }
        rows[folder.name].append(found)
    rows["All"] = [found for group in rows.values() for found in group]
    table_head(
        "Pairs", "Count", *(f"Strength {strength:g}" for strength in STRENGTHS), "Clipped", "Compressed"
    )
    for name, group in rows.items():

        def count(strength, flag, group=group):
            return sum(flag in found[strength][0].flags for found in group)

        cells = [
            f"{count(strength, 'noise left')} / {count(strength, 'structure')}" for strength in STRENGTHS
        ]
        table_row(name, len(group), *cells, count(1, "clipped"), count(1, "compressed"))
    losses = [np.median([found[1][1] - found[s][1] for found in rows["All"]]) for s in STRENGTHS]
    table_row("Median loss, dB", "", *(f"{loss:.1f}" for loss in losses), "", "")


def noise_field(random, shape, kind):
    """Of variance 1: white, blurred, with a detector's tail, sharpened as in CT, or speckle's logarithm."""
    field = random.standard_normal(shape)
    if kind == 1:
        field = gaussian_filter(field, random.uniform(0.3, 1, 2))
    elif kind == 2:
        field = lfilter([1], [1, -random.uniform(0.2, 0.6)], field)
    elif kind == 3:
        field = gaussian_filter(field, 0.7) - 0.8 * gaussian_filter(field, 2)
    elif kind == 4:
        field = np.log(sum(gaussian_filter(random.standard_normal(shape), 0.7) ** 2 for _ in range(4)))
    return (field - field.mean()) / field.std()


def noisy_photographs(data, random):
    """(clean, noisy, deviation), from 64² to 256², with noise of each kind from faint to strong."""
    for k, picture in enumerate(list(pictures(data / "kodak").values()) * 5):
        side, factor = [(256, 1), (128, 2), (256, 2), (64, 4), (128, 4), (128, 1), (256, 1)][k % 7]
        clean = reduced(grey(picture), factor)[:side, :side]
        sigma = np.exp(random.uniform(np.log(1), np.log(30)))
        yield clean, clean + sigma * noise_field(random, clean.shape, k % 5), sigma


def blank_fields(random):
    for k in range(30):
        shape = [(128, 128), (256, 256), (512, 512)][k % 3]
        if k % 2:
            light = np.exp(random.uniform(np.log(0.05), np.log(50)))
            yield np.full(shape, light), random.poisson(light, shape).astype("f4")
        else:
            yield np.full(shape, 100.0), 100 + 5 * noise_field(random, shape, k % 5)


def trials(data, method):
    """(title, clean, noisy, result, recipe), as `denoise` decides and with the mistakes that users make."""
    random = np.random.default_rng(0)
    for clean, noisy in blank_fields(random):
        yield "Blank fields", clean, noisy, td.denoise(noisy, recipe := td.calibrate(noisy, method)), recipe
    for clean, noisy, sigma in noisy_photographs(data, random):
        own = td.calibrate(noisy, method)
        noisier = noisy + 4 * sigma * random.standard_normal(noisy.shape)
        recipes = {
            "Photographs": own,
            "At strength 30": dataclasses.replace(own, strength=30),
            "Told five times the noise": td.calibrate(noisy, method, noise=5 * sigma),
            "With the recipe of a noisier image": td.calibrate(noisier, method),
        }
        for title, recipe in recipes.items():
            yield title, clean, noisy, td.denoise(noisy, recipe), recipe
        yield "Blurred instead", clean, noisy, gaussian_filter(noisy, random.uniform(0.6, 2)), own


def verdicts(data, method):
    """A good result at the default should get no warning about its removal, and a harmful one should."""
    good, harmful = defaultdict(list), defaultdict(list)
    for title, clean, noisy, result, recipe in trials(data, method):
        flags = td.assess(noisy, result, recipe).flags
        gain = psnr(result + 1e-6, clean) - psnr(noisy, clean)
        if gain < -MARGIN_DB:
            harmful[title].append("structure" in flags)
        elif gain > MARGIN_DB and title in ("Blank fields", "Photographs"):
            good[title].append(bool(flags & {"structure", "noise left"}))
    for heading, groups in ("Good results", good), ("Harmful results", harmful):
        table_head(heading, "Count", "Warned")
        for title, warned in [*groups.items(), ("All", np.concatenate(list(groups.values())))]:
            table_row(title, len(warned), f"{np.mean(warned):.0%}")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--method", default="auto")
    options = arguments.parse_args()
    logging.disable(logging.WARNING)
    verdicts(options.data, options.method)
    strengths(options.data, options.method)
