"""Batches of simulated rows, kept in files so that an interrupted fit has them."""

import numpy as np


def kept_rows(stem, batches, simulate):
    """The rows of all batches. `simulate(batch)` makes each that has no file `STEM-BATCH.npy` yet."""
    paths = [stem.with_name(f"{stem.name}-{batch}.npy") for batch in range(batches)]
    for batch, path in enumerate(paths):
        if not path.exists():
            np.save(path.with_suffix(".new.npy"), simulate(batch))
            path.with_suffix(".new.npy").replace(path)
    return np.concatenate([np.load(path) for path in paths])
