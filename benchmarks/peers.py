"""The other denoisers, each as a function of an image and its parameters that returns (result, seconds)."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import is_colour, psnr, timed, tv
from scipy.optimize import minimize


class Peer(NamedTuple):
    name: str
    run: object
    start: tuple  # parameters for noise of deviation 25, from which the search begins
    trials: int = 20


def total_variation(image, weight):
    return timed(lambda: tv(image, weight))


def block_matching(image, sigma):
    """BM3D, or BM4D for a volume, given the true noise."""
    import bm3d
    import bm4d

    run = bm3d.bm3d_rgb if is_colour(image) else bm3d.bm3d if image.ndim == 2 else bm4d.bm4d
    result, seconds = timed(lambda: run(image / 255, sigma / 255))
    return 255 * result, seconds


def gmic(image, amplitude, sharpness, anisotropy, alpha, sigma):
    """The tensors first and then the smoothing, as one call blurs edges in 3-D. G'MIC times itself."""
    size = ",".join(map(str, (*image.shape[::-1], 1)[:3]))
    with tempfile.TemporaryDirectory() as folder:
        image.astype(np.float32).tofile(Path(folder, "in.raw"))
        script = (
            f"input raw:in.raw,float,{size},1 t=$| "
            f"+diffusiontensors {sharpness},{min(anisotropy, 1)},{alpha},{sigma} smooth[0] [1],{amplitude} "
            "t={$|-$t} output[0] raw:out.raw,float echo_stdout seconds=$t"
        )
        threads = os.environ | {"OMP_NUM_THREADS": "2"}
        said = subprocess.run(
            ["gmic", *script.split()], cwd=folder, env=threads, capture_output=True, text=True, check=True
        )
        result = np.fromfile(Path(folder, "out.raw"), np.float32).reshape(image.shape)
    return result, float(re.search(r"seconds=([\d.e-]+)", said.stdout)[1])


def _itk(name, image, conductance, iterations):
    import SimpleITK as sitk

    run, step = getattr(sitk, name), 0.5 ** (image.ndim + 1)
    result, seconds = timed(
        lambda: run(sitk.GetImageFromArray(image), step, conductance, 1, max(round(iterations), 1))
    )
    return sitk.GetArrayFromImage(result), seconds


def itk_gradient(image, conductance, iterations):
    return _itk("GradientAnisotropicDiffusion", image, conductance, iterations)


def itk_curvature(image, conductance, iterations):
    return _itk("CurvatureAnisotropicDiffusion", image, conductance, iterations)


def diplib_coherence(image, derivative, window, iterations):
    import diplib

    derivative, window = max(derivative, 0.5), max(window, 1)  # the least that it takes

    result, seconds = timed(
        lambda: diplib.CoherenceEnhancingDiffusion(
            diplib.Image(image), derivative, window, max(round(iterations), 1)
        )
    )
    return np.asarray(result), seconds


def diffusion_peers(ndim):
    peers = [
        Peer("scikit-image TV", total_variation, (18,)),
        Peer("G'MIC smooth", gmic, (60 if ndim == 2 else 25, 0.3, 0.55, 0.7, 1.3), 45),
        Peer("SimpleITK gradient", itk_gradient, (1.2, 12)),
        Peer("SimpleITK curvature", itk_curvature, (3, 8)),
    ]
    if shutil.which("gmic") is None:
        raise SystemExit("the gmic command is missing; install G'MIC, for example with apt-get install gmic")
    return peers + [Peer("DIPlib coherence-enhancing", diplib_coherence, (1, 2, 15), 12)] * (ndim == 2)


def tuned(peer, noisy, clean):
    """The peer's best parameters, found with the clean image."""
    start = np.log(peer.start)
    simplex = np.vstack([start, start + 0.5 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "maxfev": peer.trials, "xatol": 0.03, "fatol": 0.003}
    found = minimize(
        lambda x: -psnr(peer.run(noisy, *np.exp(x))[0], clean), start, method="Nelder-Mead", options=options
    )
    return np.exp(found.x).tolist()
