"""Fit a set of coefficients on DATA/fit and on generated images. An interrupted fit continues."""

import argparse
from functools import partial
from pathlib import Path

from napari_tensordiff.models.fitted import coefficients

from .error_fit import KINDS, fit_error_bars, simulated_rows
from .fit import Fit, Plan, read, run, write
from .sequence_fit import SequenceFit
from .trial_fit import fit_judge, simulated_trials

_PLANE = (0, 1, 2, 3, 2, 1, 1, 0, 0)

PLANS = {
    "plane": Plan(2, _PLANE, 154_000, 180),
    "colour": Plan(2, _PLANE, 8_000, 80, coupled=1.0, start="plane"),
    "volume": Plan(3, (1, 2, 1, 1, 0, 0, 0), 27_000, 140, coupled=0.1),
    "sequence": Plan(2, (0, 1, 2, 3, 2, 1, 0), 60_000),
}

#: For the networks of the error bars: the steps, and the batches of simulated images.
ERROR_STEPS, ERROR_BATCHES = 20_000, 33

#: The same for the network that judges a trial.
TRIAL_STEPS, TRIAL_BATCHES = 5000, 70

PARTS = [*PLANS, "trial", "error-bars"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with fit/")
    parser.add_argument("--name", default="new", help="of the set")
    parser.add_argument("--output", type=Path, default=Path("results/fit"), help="for it and the checkpoints")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--steps", type=int, help="of each part, for a shorter fit; 0 fits only the meters")
    parser.add_argument("--batches", type=int, help="of simulated images for the smaller networks")
    parser.add_argument(
        "--start", metavar="SET", help="go on from a set: a shipped one, or a path less -PART.npz"
    )
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    name = str(options.output.resolve() / options.name)
    for part in options.parts:
        {"trial": fit_trial, "error-bars": fit_bars}.get(part, fit_part)(part, name, options)
        coefficients.cache_clear()


def fit_trial(part, name, options):
    rows = simulated_trials(options.data, options.batches or TRIAL_BATCHES, name, options.output)
    tensors = read(name, "plane") | fit_judge(rows, options.steps or TRIAL_STEPS)
    write(tensors, tensors.pop("levels").int().tolist(), f"{name}-plane.npz")
    print(f"Added the {part} to {name}-plane.npz")


def fit_bars(part, name, options):
    for kind in KINDS:
        rows = simulated_rows(options.data, kind, options.batches or ERROR_BATCHES, name, options.output)
        fit_error_bars(rows, options.steps or ERROR_STEPS, path := options.output / f"{part}-{kind}.npz")
        print(f"Wrote {path}")


def fit_part(part, name, options):
    plan = PLANS[part]
    steps = plan.steps if options.steps is None else options.steps
    plan = plan._replace(steps=steps, batches=options.batches or plan.batches)
    kind = partial(SequenceFit, name=name) if part == "sequence" else partial(Fit, folder=options.output)
    tensors = read(options.start, part) if options.start else None
    fit = run(partial(kind, plan, options.data), plan, options.output / f"{part}.pt", tensors)
    write(fit.tensors(), plan.levels, f"{name}-{part}.npz")
    print(f"Wrote {name}-{part}.npz")


if __name__ == "__main__":
    main()
