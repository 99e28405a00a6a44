"""How often `assess` warns on real pairs, at the estimated strength and at strengths far from it.

With --thresholds it chooses the limits in tasks/assess.py instead, on simulated noise over DIR/fit.
"""

import dataclasses
from collections import defaultdict

import numpy as np
from common import fitted_psnr, parser, read, real_pairs, table_head, table_row
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

import napari_tensordiff as td
from napari_tensordiff.tasks.removal import measure_removal

STRENGTHS = (0.25, 0.5, 1, 4, 16)
#: A strength is wrong where it loses this much against 1, and a false alarm is worse than a missed fault.
FAULT_DB, FALSE_ALARM_COST = 1.0, 4
#: Noisy images of each kind. With a few dozen, the limits would hang on single ones.
SIMULATED = 300


def results(noisy, method):
    recipe = td.calibrate(noisy, method)
    for strength in STRENGTHS:
        scaled = dataclasses.replace(recipe, strength=strength)
        yield strength, scaled, td.denoise(noisy, scaled)


def score(data, method):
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


def simulated(data):
    """Fluorescence and photographs, under noise that is even or grows with the light."""
    random = np.random.default_rng(0)
    for folder in "fluorescence", "photographs":
        paths = sorted((data / "fit" / folder).iterdir())
        for k, path in enumerate(np.resize(random.permutation(paths), SIMULATED)):
            clean = read(path)[:256, :256]
            sigma = clean.std() * np.exp(random.uniform(np.log(0.15), np.log(1.5)))
            field = noise_field(random, clean.shape, k % 5)
            if k % 10 == 5:
                gain = sigma**2 / clean.mean()
                yield clean, gain * (random.poisson(clean / gain) + 0.3 * field)
            else:
                level = np.sqrt((clean / clean.mean() + 0.3) / 1.3) if k % 2 else 1
                yield clean, clean + sigma * level * field


def limit(right, wrong):
    """The value above which to warn, for the least sum of missed faults and weighted false alarms."""
    candidates = np.linspace(min(right), max(right), 400)
    costs = [FALSE_ALARM_COST * np.mean(right > value) + np.mean(wrong <= value) for value in candidates]
    return float(np.median(candidates[costs == np.min(costs)]))


def thresholds(data, method):
    rows = []
    for clean, noisy in simulated(data):
        found = {strength: rest for strength, *rest in results(noisy, method)}
        for strength, (recipe, after) in found.items():
            removal = measure_removal(noisy[None], after[None].astype(float), recipe.settings[0].noise[0])
            loss = 10 * np.log10(np.mean((after - clean) ** 2) / np.mean((found[1][1] - clean) ** 2))
            if removal.flat is not None:
                rows.append((strength, loss, removal.excess, removal.flat))
    strengths, losses, excess, flat = np.transpose(rows)
    most = limit(excess[strengths == 1], excess[(strengths > 1) & (losses > FAULT_DB)])
    least = -limit(-flat[strengths == 1], -flat[(strengths < 1) & (losses > FAULT_DB)])
    print(f"MOST_EXCESS, LEAST_FLAT = {most:.2f}, {least:.2f}")
    table_head("Strength", "Noise left", "Structure")
    for strength in STRENGTHS:
        own = strengths == strength
        table_row(strength, f"{np.mean(flat[own] < least):.0%}", f"{np.mean(excess[own] > most):.0%}")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--method", default="auto")
    arguments.add_argument("--thresholds", action="store_true")
    options = arguments.parse_args()
    (thresholds if options.thresholds else score)(options.data, options.method)
