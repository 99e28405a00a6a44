"""Fit a set of coefficients on DATA/fit and on generated images. An interrupted fit continues."""

import argparse
from pathlib import Path

import numpy as np

from .fit import Plan, run

_PLANE = (0, 1, 2, 3, 2, 1, 1, 0, 0)

PLANS = {
    "plane": Plan(2, _PLANE, 59_000),
    "colour": Plan(2, _PLANE, 7_000, coupled=1.0, start="plane"),
    "volume": Plan(3, (1, 2, 1, 1, 0, 0, 0), 11_000, coupled=0.1),
}


def export(model, meter, levels, path):
    """Write the state dictionaries of a fit as the package reads them. Half precision costs no quality."""
    tensors = {**model, **{f"meter.{name}": tensor for name, tensor in meter.items()}}
    arrays = {name: tensor.numpy().astype(np.float16) for name, tensor in tensors.items() if name != "basis"}
    np.savez_compressed(path, levels=np.array(levels), **arrays)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with fit/")
    parser.add_argument("--name", default="new", help="of the set")
    parser.add_argument("--output", type=Path, default=Path("results/fit"), help="for it and the checkpoints")
    parser.add_argument("--parts", nargs="+", choices=PLANS, default=list(PLANS))
    parser.add_argument("--steps", type=int, help="of each part, for a trial")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for part in options.parts:
        plan = PLANS[part]._replace(steps=options.steps or PLANS[part].steps)
        fit = run(plan, options.data, options.output / f"{part}.pt")
        path = options.output / f"{options.name}-{part}.npz"
        export(fit.model.state_dict(), fit.meter.state_dict(), plan.levels, path)
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
