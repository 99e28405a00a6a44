"""Generated images to try things on. They are the same on every call, and need no download."""

import numpy as np
from scipy import ndimage

from ..io.image import Image

_MICRONS = ("micrometer",) * 3


def colour_image(*, noisy: bool = True) -> Image:
    """Striped hills under an evening sun: 512 × 512 RGB bytes, with Gaussian noise of deviation 22."""
    y, x = np.indices((512, 512)) / 512
    picture = _mix(np.array([52, 78, 150]), np.array([232, 176, 122]), y / 0.55)
    distance = np.hypot(y - 0.27, x - 0.68)
    picture = _mix(picture, np.array([235, 205, 150]), 0.6 * np.exp(-((distance / 0.2) ** 2)))
    picture = _mix(picture, np.array([238, 226, 176]), _step(0.085 - distance))
    hills = [  # height, frequency and phase of the ridge; stripes; their two colours
        (0.46, 7.0, 0.5, 0, (112, 96, 142), (112, 96, 142)),
        (0.57, 5.0, 3.4, 400, (58, 104, 108), (96, 146, 124)),
        (0.69, 4.2, 0.2, 270, (190, 140, 56), (226, 194, 104)),
        (0.84, 3.4, 3.0, 170, (70, 50, 108), (164, 112, 186)),
    ]
    for k, (height, frequency, phase, stripes, dark, light) in enumerate(hills):
        depth = y - height - 0.06 * np.sin(frequency * x + phase) - 0.008 * np.sin(23 * x + k)
        furrows = 0.5 + np.sin(stripes * depth * (1 + (-1) ** k * 0.5 * (x - 0.5)))
        picture = _mix(picture, _mix(np.array(dark), np.array(light), furrows), _step(depth))
    if noisy:
        picture += np.random.default_rng(1).normal(0, 22, picture.shape)
    return Image(_rounded(picture, np.uint8), "YXS", name="hills")


def fluorescence_volume(*, noisy: bool = True) -> Image:
    """Nuclei among filaments: 32 × 192 × 192 voxels of 0.5 × 0.25 × 0.25 µm, with photon and read noise."""
    shape, spacing, rng = (32, 192, 192), np.array([0.5, 0.25, 0.25]), np.random.default_rng(2)
    filaments = np.zeros(shape, np.float32)
    for _ in range(36):
        start = rng.uniform([5, 0, 0], [11, 48, 48])
        turns = rng.uniform(0, 2 * np.pi) + np.cumsum(_smooth_noise(rng, (500,), 30)) * 0.004
        steps = np.stack([np.full(500, rng.normal(0, 0.06)), np.sin(turns), np.cos(turns)], axis=1)
        _draw(filaments, (start + 0.08 * np.cumsum(steps, axis=0)) / spacing, rng.uniform(90, 170))
    photons = ndimage.gaussian_filter(filaments, (1.0, 0.6, 0.6))
    z, y, x = (np.indices(shape, np.float32).T * spacing.astype(np.float32)).T
    chromatin = _smooth_noise(rng, shape, (1.5, 3, 3))
    for row, column in [(10, 11), (12, 33), (25, 22), (37, 9), (36, 37)]:
        angle, depth = rng.uniform(0, np.pi), rng.uniform(7, 9)
        along = (y - row) * np.sin(angle) + (x - column) * np.cos(angle)
        across = (y - row) * np.cos(angle) - (x - column) * np.sin(angle)
        radius = np.sqrt(((z - depth) / 4.5) ** 2 + (along / 7.2) ** 2 + (across / 5.4) ** 2)
        nucleus = 20 + 8 * np.tanh(2 * chromatin) + 22 * np.exp(-(((radius - 0.95) / 0.07) ** 2))
        photons = np.where(radius < 1, nucleus, photons)
    photons = 3 + ndimage.gaussian_filter(photons, 0.7)
    counts = 8 * rng.poisson(photons) + rng.normal(0, 6, shape) if noisy else 8 * photons
    return Image(_rounded(100 + counts, np.uint16), "ZYX", (0.5, 0.25, 0.25), _MICRONS, name="cells")


def xray_sequence(*, noisy: bool = True) -> Image:
    """One heartbeat of a vessel tree before ribs: 24 frames of 256 × 256 pixels, with photon noise."""
    rng, (y, x) = np.random.default_rng(3), np.indices((256, 256), np.float32)
    tree = np.zeros((256, 256))
    _branch(tree, rng, np.array([12.0, 84.0]), angle=1.2, radius=4.6)
    ribs = np.tanh(3 * np.sin((y + 0.002 * (x - 40) ** 2) / 13) - 1)
    tissue = 0.09 * ribs + 0.06 * _smooth_noise(rng, tree.shape, 24) + ((y - 128) ** 2 + (x - 128) ** 2) / 7e4
    frames = []
    for phase in np.linspace(0, 2 * np.pi, 24, endpoint=False):
        squeeze = 0.03 * np.sin(phase)
        moved = [y + squeeze * (y - 40), x + squeeze * (x - 128) + 2 * np.cos(phase) * y / 256]
        frames.append(110 * np.exp(-tissue - 0.085 * ndimage.map_coordinates(tree, moved, order=1)))
    photons = ndimage.gaussian_filter(np.stack(frames), (0, 0.6, 0.6))
    pixels = _rounded(16 * (rng.poisson(photons) if noisy else photons), np.uint16)
    return Image(pixels, "TYX", (0.3, 0.3), ("millimeter",) * 2, frame_time=1 / 30, name="vessels")


def _branch(
    thickness: np.ndarray, rng: np.random.Generator, start: np.ndarray, angle: float, radius: float
) -> None:
    """Add the projection of a winding tube, and of the two thinner ones into which it forks."""
    length = int(rng.uniform(26, 36) + 5 * radius)
    turns = angle + 0.35 * np.sin(np.arange(length) / rng.uniform(6, 11) + rng.uniform(0, 6))
    path = start + np.cumsum(np.stack([np.sin(turns), np.cos(turns)], axis=1), axis=0)
    low, high = np.clip([path.min(0) - radius - 1, path.max(0) + radius + 2], 0, 256).astype(int)
    y, x = np.ogrid[low[0] : high[0], low[1] : high[1]]
    squared = ((y[..., None] - path[:, 0]) ** 2 + (x[..., None] - path[:, 1]) ** 2).min(axis=-1)
    box = thickness[low[0] : high[0], low[1] : high[1]]
    np.maximum(box, 2 * np.sqrt(np.maximum(radius**2 - squared, 0)), out=box)
    if radius > 1.5:
        side = rng.choice([-1, 1])
        _branch(thickness, rng, path[-1], angle + side * rng.uniform(0.15, 0.35), 0.8 * radius)
        _branch(thickness, rng, path[-1], angle - side * rng.uniform(0.6, 0.9), 0.62 * radius)


def _draw(volume: np.ndarray, points: np.ndarray, value: float) -> None:
    index = np.rint(points).astype(int)
    volume[tuple(index[((index >= 0) & (index < volume.shape)).all(axis=1)].T)] = value


def _smooth_noise(
    rng: np.random.Generator, shape: tuple[int, ...], sigma: float | tuple[float, ...]
) -> np.ndarray:
    values = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), sigma)
    return values / values.std()


def _step(distance: np.ndarray) -> np.ndarray:
    """From 0 to 1 within a pixel and a half of the colour image."""
    return 0.5 + distance * 512 / 1.5


def _mix(below: np.ndarray, above: np.ndarray, cover: np.ndarray) -> np.ndarray:
    return below + (above - below) * np.clip(cover, 0, 1)[..., None]


def _rounded(values: np.ndarray, dtype: type[np.integer]) -> np.ndarray:
    return np.clip(np.rint(values), 0, np.iinfo(dtype).max).astype(dtype)


def sample(name: str, *, noisy: bool = True) -> Image:
    """A generated image to try things on: "colour", "volume" or "sequence".

    Examples
    --------
    >>> import napari_tensordiff as td
    >>> td.sample("volume").axes
    'ZYX'
    """
    makers = {"colour": colour_image, "volume": fluorescence_volume, "sequence": xray_sequence}
    if name not in makers:
        raise ValueError(f"name must be one of {', '.join(makers)}, not {name!r}")
    return makers[name](noisy=noisy)
