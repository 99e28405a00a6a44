"""Inpainting, magnification and JPEG artefact removal on the Kodak images, each beside its peer.

    python benchmarks/applications.py --data DIR

DIR holds the folder `kodak`, or is that folder. The figures are mean PSNR in dB.
"""

import argparse
import io
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import affine_transform
from skimage.restoration import denoise_tv_chambolle, inpaint_biharmonic

import napari_tensordiff as td


class Trial(NamedTuple):
    peer: Callable[[], np.ndarray]
    ours: Callable[[], np.ndarray]
    scored: np.ndarray | slice = slice(None)


def scratches(shape: tuple[int, ...]) -> np.ndarray:
    """Straight lines, 3 to 5 pixels wide."""
    picture, rng = Image.new("L", shape[1::-1]), np.random.default_rng(0)
    for _ in range(12):
        ends = rng.random((2, 2)) * picture.size
        ImageDraw.Draw(picture).line(ends.ravel().tolist(), 1, int(rng.integers(3, 6)))
    return np.array(picture) > 0


def text(shape: tuple[int, ...]) -> np.ndarray:
    """Lines of letters with strokes about 4 pixels wide."""
    picture, font = Image.new("L", shape[1::-1]), ImageFont.load_default(26)
    for top in range(8, shape[0], 48):
        line = "Sphinx of black quartz, judge my vow. " * 4
        ImageDraw.Draw(picture).text((-top / 2, top), line, 255, font, stroke_width=1)
    return np.array(picture) > 127


def cubic(small: np.ndarray, factor: int) -> np.ndarray:
    """The cubic spline whose every factor-th pixel is a given one."""
    shape = (small.shape[0] * factor, small.shape[1] * factor)
    zoom = partial(affine_transform, matrix=[1 / factor] * 2, output_shape=shape, mode="reflect")
    return np.stack([zoom(small[..., k]) for k in range(small.shape[2])], axis=-1)


def jpeg(clean: np.ndarray, quality: int) -> np.ndarray:
    stream = io.BytesIO()
    Image.fromarray(clean.astype(np.uint8)).save(stream, "JPEG", quality=quality)
    return np.asarray(Image.open(stream), float)


def inpainting(draw: Callable[..., np.ndarray], clean: np.ndarray) -> Trial:
    mask = draw(clean.shape)
    damaged = np.where(mask[..., None], 0, clean)
    return Trial(
        lambda: inpaint_biharmonic(damaged, mask, channel_axis=-1),
        lambda: td.inpaint(damaged, mask, axes="YXS"),
        mask,
    )


def magnification(factor: int, clean: np.ndarray) -> Trial:
    small = clean[::factor, ::factor]
    return Trial(lambda: cubic(small, factor), lambda: td.magnify(small, factor, axes="YXS"))


def deblocking_by_diffusion(quality: int, clean: np.ndarray) -> Trial:
    blocky, model = jpeg(clean, quality), td.TensorTV(rho=1, epsilon=1)
    return Trial(lambda: blocky, lambda: td.diffuse(blocky, model, time=80 / quality, axes="YXS"))


def deblocking_by_denoising(quality: int, noise: float, weight: float, clean: np.ndarray) -> Trial:
    """Our `noise` and the peer's `weight` were both tuned on the same nine crops."""
    blocky = jpeg(clean, quality)
    return Trial(
        lambda: denoise_tv_chambolle(blocky, weight, channel_axis=-1),
        lambda: td.denoise(blocky, noise=noise, axes="YXS"),
    )


TASKS = [
    ("Inpaint scratches", "biharmonic", partial(inpainting, scratches)),
    ("Inpaint text", "biharmonic", partial(inpainting, text)),
    ("Magnify ×2", "cubic spline", partial(magnification, 2)),
    ("Magnify ×4", "cubic spline", partial(magnification, 4)),
    ("JPEG quality 10, `diffuse`", "decoded file", partial(deblocking_by_diffusion, 10)),
    ("JPEG quality 20, `diffuse`", "decoded file", partial(deblocking_by_diffusion, 20)),
    ("JPEG quality 10, `denoise`", "TV", partial(deblocking_by_denoising, 10, 20, 7)),
    ("JPEG quality 20, `denoise`", "TV", partial(deblocking_by_denoising, 20, 12, 4)),
]


def psnr(result: np.ndarray, clean: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / np.mean((np.clip(result, 0, 255) - clean) ** 2)))


def measure(trial: Trial, clean: np.ndarray) -> list[float]:
    """PSNR and seconds, of the peer and then ours."""
    figures = []
    for method in trial.peer, trial.ours:
        start, result = time.perf_counter(), method()
        seconds = time.perf_counter() - start
        figures += [psnr(result[trial.scored], clean[trial.scored]), seconds]
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--images", type=int, help="use only the first so many")
    options = parser.parse_args()
    paths = sorted(options.data.rglob("kodim*.png"))[: options.images]
    if not paths:
        parser.error(f"no kodim*.png in {options.data}")
    images = [np.asarray(Image.open(path).convert("RGB"), float) for path in paths]
    print("| Task | Peer | Peer, dB | Ours, dB | Gain | Least gain | Peer, s | Ours, s |")
    print("|---|---|" + "---:|" * 6)
    for task, name, prepare in TASKS:
        peer, peer_time, ours, our_time = np.transpose([measure(prepare(clean), clean) for clean in images])
        gain = ours - peer
        print(
            f"| {task} | {name} | {peer.mean():.2f} | {ours.mean():.2f} | {gain.mean():+.2f} "
            f"| {gain.min():+.2f} | {np.median(peer_time):.2f} | {np.median(our_time):.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
