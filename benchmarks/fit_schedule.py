"""Fit the schedules of the annealed log model, and print them for models/annealed.py.

The training images are the four BSDS photographs, scikit-image's samples and four volumes. None is
used by the quality benchmark. The total time is fixed, because it sets the cost: a longer one gains
little.
"""

from typing import NamedTuple

import numpy as np
import skimage.data
from common import grey, parser, pictures, read, with_noise
from scipy.optimize import minimize
from skimage.transform import downscale_local_mean

from napari_tensordiff import AnnealedLog, Noise
from napari_tensordiff.calibration.setting import Setting
from napari_tensordiff.models.base import Phase
from napari_tensordiff.solver.pde.evolve import evolve
from napari_tensordiff.tasks.samples import fluorescence_volume


class Kind(NamedTuple):
    ndim: int
    colour: bool
    phases: int
    duration: float
    widest: float  # the limit on rho
    sigmas: tuple
    plain: int = 0  # phases without the second convolution, which costs a third of the time in a volume


KINDS = {
    "grey": Kind(2, False, 5, 22.0, 1.99, (10, 25, 50)),
    "colour": Kind(2, True, 4, 12.0, 1.99, (10, 25, 50)),
    "volume": Kind(3, False, 3, 5.0, 0.99, (10, 20, 40), 2),
}


def photographs(data, colour):
    samples = "astronaut", "chelsea", "coffee", "rocket", "immunohistochemistry"
    images = [*pictures(data / "bsds").values(), *(getattr(skimage.data, name)() for name in samples)]
    crops = [np.float32(image[40:280, 100:260]) for image in images]
    return [np.moveaxis(crop, -1, 0) if colour else grey(crop)[None] for crop in crops]


def volumes(data):
    """Averaging 2×2 pixels takes out most of the volumes' own noise."""
    nuclei = downscale_local_mean(read(data / "volumes" / "cells3d_nuclei.tif"), (2, 4, 4))
    pelvis = downscale_local_mean(read(data / "volumes" / "ct_pelvis_dicom"), (1, 2, 2))[:, 90:160, 60:130]
    head = read(data / "formats" / "nifti_4d_oblique.nii.gz").mean(axis=0)[:, 20:70, 40:90]
    cells = np.asarray(fluorescence_volume(noisy=False).data).squeeze()
    cells = cells.reshape(-1, *cells.shape[-3:])[0, :, 40:100, 40:100]
    return [
        np.float32(255 * (v - v.min()) / np.ptp(v))[None, :24, :47, :47]
        for v in (nuclei, pelvis, head, cells)
    ]


def setting(kind, x, sigma):
    """The last three unknowns are the chroma's speed and gain, and how the contrast follows the noise."""
    rows = x[:-3].reshape(kind.phases, 4)
    shares, contrasts = np.exp(rows[:, 0]) / np.exp(rows[:, 0]).sum(), np.exp(rows[:, 1] - rows[0, 1])
    schedule = tuple(
        map(
            Phase,
            shares,
            contrasts,
            rows[:, 2],
            rows[:, 3],
            1.0 * (np.arange(kind.phases) >= kind.plain),
            strict=False,
        )
    )
    model = AnnealedLog(1.0, np.exp(rows[0, 1]) * sigma * (sigma / kind.sigmas[1]) ** x[-1], schedule)
    chroma = np.exp(x[-3:-1]) if kind.colour else (None, None)
    return Setting(model, kind.duration, (Noise(sigma),) * (3 if kind.colour else 1), sigma, *chroma)


def fit(kind, images):
    clean = np.concatenate(images, axis=1)
    noisy = {sigma: with_noise(clean, sigma, sigma) for sigma in kind.sigmas}

    def loss(x):
        diffusions = {sigma: setting(kind, x, sigma).operation((1.0,) * kind.ndim) for sigma in noisy}
        errors = [
            np.square(evolve(noisy[sigma], diffusion) - clean) for sigma, diffusion in diffusions.items()
        ]
        parts = [part for error in errors for part in np.split(error, len(images), axis=1)]
        return np.mean([10 * np.log10(part.mean(dtype=float) / 255**2) for part in parts])

    start = np.linspace([0, -2.1, 0.6, 0.4], [0, -2.6, 0.9 * kind.widest, -0.1], kind.phases)
    bounds = [(-2, 2), (-5, 1), (0.2, kind.widest), (-0.45, 0.5)] * kind.phases + [
        (0, 1.6),
        (-3, 3),
        (-1, 1),
    ]
    options = {"eps": 4e-3, "maxiter": 30, "ftol": 1e-6}
    found = minimize(loss, np.r_[start.ravel(), 1.3, 0, 0], method="L-BFGS-B", bounds=bounds, options=options)
    return setting(kind, found.x, kind.sigmas[1]), -found.fun


def main():
    options = parser(__doc__)
    options.add_argument("kinds", nargs="*", default=list(KINDS), help="of " + ", ".join(KINDS))
    arguments = options.parse_args()
    for kind in map(KINDS.get, arguments.kinds):
        images = volumes(arguments.data) if kind.ndim == 3 else photographs(arguments.data, kind.colour)
        best, score = fit(kind, images)
        rows = ", ".join(
            f"Phase({', '.join(f'{value:.3f}' for value in row)})" for row in best.model.schedule
        )
        print(f"# {score:.3f} dB on the training images")
        print(f"{kind[:2]}: Fit({best.model.epsilon / best.reference:.3f}, {kind.duration}, ({rows})),")
        if kind.colour:
            print(f"CHROMA = Chroma(speed={best.chroma_speed:.2f}, gain={best.chroma_gain:.2f})")


if __name__ == "__main__":
    main()
