"""Data, scores and timing that the benchmarks share."""

import argparse
import time
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize_scalar
from skimage.metrics import structural_similarity
from skimage.restoration import denoise_tv_chambolle

import napari_tensordiff as td


def parser(description):
    result = argparse.ArgumentParser(description=description)
    result.add_argument(
        "--data", type=Path, required=True, help="the folder that docs/benchmarks.md describes"
    )
    return result


def pictures(folder):
    return {path.stem: np.asarray(Image.open(path), np.float32) for path in sorted(folder.iterdir())}


def grey(image):
    return (image * np.float32([0.299, 0.587, 0.114])).sum(axis=-1)


def read(path):
    return np.asarray(td.open_image(path).data, np.float32)


def brain(data, size=64):
    """A cube inside the brain, on a scale of 0 to 255."""
    volume = read(data / "volumes" / "mri_gd.nii.gz")
    middle = tuple(slice((n - size) // 2, (n + size) // 2) for n in volume.shape)
    return np.ascontiguousarray(volume[middle] * np.float32(255 / volume.max()))


def real_pairs(folder):
    """(noisy, reference) for each pair in a folder."""
    for path in sorted(folder.glob("*_noisy.tif")):
        yield read(path), read(path.with_name(path.name.replace("noisy", "gt")))


def on_its_scale(noisy, reference):
    """A reference of another exposure, with the gain and offset that bring it closest to the noisy image."""
    return noisy, np.polyval(np.polyfit(reference.ravel().astype(float), noisy.ravel(), 1), reference)


def with_noise(clean, sigma, seed=0):
    return clean + np.float32(sigma) * np.random.default_rng(seed).standard_normal(clean.shape, np.float32)


def is_colour(image):
    return image.shape[-1] == 3


def axes_of(image):
    return "YXS" if is_colour(image) else "ZYX"[-image.ndim :]


def psnr(image, clean):
    return float(10 * np.log10(255**2 / np.mean(np.square(image - clean), dtype=np.float64)))


def fitted_psnr(image, clean):
    """After the gain and offset that bring an image closest to a reference of another exposure."""
    _, scaled = on_its_scale(clean, image)
    return psnr(scaled, clean)


def best_blur(noisy, clean, score=psnr):
    """The Gaussian blur that scores best against the clean image."""

    def blurred(x):
        return gaussian_filter(noisy, np.exp(x), axes=range(noisy.ndim - is_colour(noisy)))

    options = {"bounds": np.log([0.2, 8]), "method": "bounded", "options": {"xatol": 0.02}}
    return blurred(minimize_scalar(lambda x: -score(blurred(x), clean), **options).x)


def ssim(image, clean):
    axis = -1 if is_colour(clean) else None
    return float(
        structural_similarity(np.asarray(image, np.float32), clean, data_range=255, channel_axis=axis)
    )


def tv(image, weight, **options):
    return denoise_tv_chambolle(
        image, weight=weight, channel_axis=-1 if is_colour(image) else None, **options
    )


def best_parameter(run, clean, low, high):
    """The value between two positive bounds for which `run` comes closest to the clean image."""
    found = minimize_scalar(
        lambda x: -psnr(run(float(np.exp(x))), clean),
        bounds=np.log([low, high]),
        method="bounded",
        options={"xatol": 0.05},
    )
    return float(np.exp(found.x))


def best_tv_weight(noisy, clean):
    sigma = float(np.std(noisy - clean))
    return best_parameter(lambda weight: tv(noisy, weight), clean, sigma / 8, sigma * 8)


def timed(run, repeats=1):
    """The result, and the shortest of some runs in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - start)
    return result, min(times)


def table_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table_head(*cells):
    print()
    table_row(*cells)
    print("|" + "---|" * len(cells), flush=True)
