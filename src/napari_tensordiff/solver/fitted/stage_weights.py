"""The coefficients of each fitted stage, from a channel's conditioning code.

The code is 24 numbers between −1 and 1 that the calibration derives from an image's noise and texture. A
recipe stores it, and it adapts one set of fitted coefficients to that image.
"""

from functools import cache, lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ...kernels.fitted.stage import Weights
from ...kernels.fitted.stencils import FILTERS, HIDDEN, LINKS
from ...kernels.simd import Floats
from ...models.fitted import coefficients


def vector_sizes(ndim: int) -> dict[str, int]:
    """Return the sizes of a stage's vectors. They depend on the whole code, and its matrices on the start."""
    return dict.fromkeys(("gain", "step", "own", "slope", "gate"), FILTERS[ndim]) | {
        "bias": HIDDEN[ndim],
        "pull": 1,
    }


@cache
def derivative_basis(ndim: int) -> np.ndarray:
    """Orthonormal filters without a mean, by rising order of derivative, as weights of the links."""
    points = np.array([(0, 0, 0), *LINKS[ndim]], float)
    powers = sorted(np.ndindex(3, 3, 3), key=lambda p: (sum(p), -max(p)))
    basis = np.empty((0, len(points)))
    for monomial in np.prod(points ** np.array(powers)[:, None], axis=-1):
        rest = monomial - basis.T @ (basis @ monomial)
        if np.linalg.norm(rest) > 1e-6:
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return basis[1:, 1:]


def levels(name: str, part: str) -> tuple[int, ...]:
    """The level of the pyramid at which each stage works."""
    return tuple(coefficients(name, part)["levels"].astype(int).tolist())


def stage_values(name: str, part: str, code: tuple[float, ...]) -> dict[str, np.ndarray]:
    """Return the numbers in the equations of docs/mathematics.md, with the stages along the first axis."""
    stored, ndim = coefficients(name, part), 3 if part == "volume" else 2
    mixture = np.r_[1, code[: stored["matrices.into"].shape[1] - 1]]
    values = {
        key.removeprefix("matrices."): np.einsum("seoi,e->soi", matrices, mixture)
        for key, matrices in stored.items()
        if key.startswith("matrices.")
    }
    vectors = np.einsum("vc,c->v", stored["vectors.weight"], code) + stored["vectors.bias"]
    sizes = vector_sizes(ndim)
    parts = np.split(vectors.reshape(len(stored["levels"]), -1), np.cumsum(list(sizes.values()))[:-1], axis=1)
    values |= zip(sizes, parts, strict=True)
    gain = np.exp(values.pop("gain") + 0.45 * ndim * stored["levels"][:, None])
    unit = values["filters"] / np.linalg.norm(values["filters"], axis=2, keepdims=True)
    return values | {
        "filters": unit * gain[..., None] @ derivative_basis(ndim),
        "step": 5 / len(LINKS[ndim]) * expit(values["step"] - 1) / gain**2,
        "own": np.exp(values["own"] - 2.5),
        "slope": 1.5 + values["slope"],
        "pull": 0.02 + 0.3 * values["pull"],
    }


class StageWeights(NamedTuple):
    """The `Weights` of all stages in one array, which is quick to hand to a plan."""

    values: Floats  #: (stage, value)
    edges: tuple[int, ...]  #: where each field starts in a row, and where the last ends

    def by_stage(self) -> list[Weights]:
        return [Weights(*(row[start:stop] for start, stop in pairwise(self.edges))) for row in self.values]


@lru_cache(64)
def stage_weights(name: str, part: str, code: tuple[float, ...]) -> StageWeights:
    """Return each stage's coefficients as the kernel takes them, with `own` and `step` in the filters."""
    values = stage_values(name, part, code)
    filters = values["filters"] * np.sqrt(values["own"])[..., None]
    values |= {
        "filters": filters,
        "gain": 1 / (values["own"] * (8 if part == "volume" else 4)),
        "window": values["window"].swapaxes(1, 2),
        "back": (filters * (values["step"] / values["own"])[..., None]).swapaxes(1, 2),
    }
    fields = [values[field].reshape(len(filters), -1) for field in Weights._fields]
    edges = accumulate((each.shape[1] for each in fields), initial=0)
    return StageWeights(np.concatenate(fields, axis=1, dtype=np.float32), tuple(edges))
