"""Clean sequences: scenes that move and deform, things that move over them, and brief events."""

from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from .fields import between, blurred, field
from .scenes import cropped

SIDE = 128
_SCENE, _ZOOM = (192, 192), 3
_Y, _X = np.indices((SIDE, SIDE), "f4")


class Clip(NamedTuple):
    pixels: np.ndarray  #: (time, y, x), from about 0 to 1
    events: np.ndarray  #: the part of them that is flashes and wires
    wired: bool  #: whether one of those is a wire


class Clips:
    def __init__(self, scenes):
        self.scenes, self.random = scenes, scenes.random

    def clip(self, kind, count, sigma):
        """`kind` is that of its scene, or "video". Events are made about as faint as a noise of `sigma`."""
        random, time = self.random, np.arange(count, dtype="f4")[:, None, None]
        if kind == "video":
            video = self.scenes.pick("video")[:: random.integers(1, 3)]
            video = video[:, ::2, ::2] / 2 + video[:, 1::2, 1::2] / 2 if random.random() < 0.4 else video
            pixels = cropped(random, video, (count, SIDE, SIDE)).copy()
        else:
            camera = self._camera(time)
            pixels = self._filmed(self._scene(kind), camera + self._deformation(time, 0.25))
            if random.random() < 0.22:
                pixels = self._with_vessels(pixels, time, camera, sigma)
            for _ in range(random.integers(2, 6) * (random.random() < 0.38)):
                self._add_body(pixels, time, camera)
            if random.random() < 0.1:
                pixels += self._particles(time) * sigma * between(random, 1, 10)
            if random.random() < 0.09:  # cuts
                for start in np.flatnonzero(random.random(count) < random.choice([0.1, 1])):
                    pixels[start:] = self._scene(kind)[:SIDE, :SIDE]
        if random.random() < 0.25:  # what no frame foretells of the next
            widths = (between(random, 0.1, 2), *[between(random, 0.6, 8)] * 2)
            pixels += field(random, pixels.shape, widths) * sigma * between(random, 0.02, 0.2)
        if random.random() < 0.15:
            flicker = random.normal(0, between(random, 0.003, 0.08), time.shape)
            pixels *= np.exp(flicker - time * between(random, 1e-3, 0.04))
        events = np.zeros_like(pixels)
        if random.random() < 0.3:
            flashes, cells = self._flashes(time)
            events += flashes * sigma
            if random.random() < 0.6:  # they are seen at rest too
                pixels += cells * sigma * between(random, 0.7, 8)
        if wired := random.random() < (0.1 if events.any() else 0.22):
            events += self._wire(time) * sigma * between(random, 0.55, 3) * random.choice([-1, 1])
        pixels = np.maximum(pixels, 0) + (events.min() < 0) * random.uniform(0, 1) * -events.min()
        return Clip(np.maximum(pixels + events, 0), np.maximum(events, -pixels), wired)

    def _scene(self, kind):
        if kind == "flat":
            return 0.4 + between(self.random, 0.002, 0.08) * field(
                self.random, _SCENE, between(self.random, 1.5, 20)
            )
        return getattr(self.scenes, kind)(_SCENE, np.ones(2)).pixels.astype("f4")

    def _filmed(self, scene, shifts):
        """`shifts` are `(axis, time, y, x)`, and may broadcast."""
        if not shifts.any():
            return np.repeat(scene[None, :SIDE, :SIDE], shifts.shape[1], axis=0)
        fine = np.asarray(
            Image.fromarray(scene).resize([_ZOOM * n for n in scene.shape], Image.Resampling.LANCZOS)
        )
        places = (np.array([_Y, _X])[:, None] + shifts + (len(scene) - SIDE) / 2) * _ZOOM + 1
        return ndimage.map_coordinates(fine, places, order=1, mode="mirror")

    def _direction(self):
        angle = self.random.uniform(0, 2 * np.pi)
        return np.float32([np.sin(angle), np.cos(angle)]).reshape(2, 1, 1, 1)

    def _camera(self, time):
        random = self.random
        shifts = np.zeros((2, *time.shape), "f4")
        if random.random() < 0.55:
            return shifts
        if drifts := random.random() < 0.6:
            shifts += self._direction() * between(random, 0.1, 7) * (time - time.mean())
        if not drifts or random.random() < 0.25:
            shifts += random.normal(0, between(random, 0.2, 6), shifts.shape)
        return shifts

    def _deformation(self, time, chance, widths=(12, 50)):
        """A beat of up to 12 pixels a frame."""
        random = self.random
        if random.random() > chance:
            return np.zeros((2, *time.shape), "f4")
        width, rate = between(random, *widths), between(random, 0.1, 0.8)
        size = min(between(random, 0.3, 9) / rate, 0.25 * width / rate, 0.55 * width)
        modes = np.array([field(random, (256, 256), width)[:SIDE, :SIDE] for _ in range(4)])[:, None]
        phase = rate * time + random.uniform(0, 7)
        return size * (modes[:2] * np.sin(phase) + random.uniform(0, 0.5) * modes[2:] * np.cos(phase))

    def _with_vessels(self, pixels, time, camera, sigma):
        """As X-rays show them: a layer that beats in front of a faint one, and may fill with contrast."""
        random, layer = self.random, np.zeros(_SCENE, "f4")
        for _ in range(random.integers(1, 4)):
            paths = self.scenes.fibres(_SCENE, np.ones(2), 0.08, (150, 500))
            part = blurred(paths, between(random, 0.8, 5))
            layer += np.tanh(part / part.max() * between(random, 1, 5)) * random.uniform(0.2, 1)
        layer += random.uniform(0, 0.3) * field(random, _SCENE, between(random, 4, 20))
        swing = self._direction() * random.uniform(0, 12) * np.sin(time * random.uniform(0.2, 0.7))
        layer = self._filmed(layer, camera + swing + self._deformation(time, 1, (25, 70)))
        if random.random() < 0.4:
            front = random.uniform(2, 20) * (time - random.uniform(0, len(time))) + SIDE / 2 - _X
            layer *= 0.5 + 0.5 * np.tanh(front / between(random, 3, 30))
        if random.random() < 0.6:
            pixels = 0.5 + 0.4 * (ndimage.gaussian_filter(pixels, 2, axes=(1, 2)) - pixels.mean())
        return pixels * np.exp(-layer * min(sigma * between(random, 2, 16), 1))

    def _add_body(self, pixels, time, camera):
        """It hides what lies behind it."""
        random = self.random
        path = self._direction() * between(random, 0.5, 10) * (time - random.uniform(0, len(time)))
        shifts = camera + path + self._deformation(time, 0.7, (5, 30)) + random.uniform(-35, 35, (2, 1, 1, 1))
        y, x = _Y + shifts[0] - SIDE / 2, _X + shifts[1] - SIDE / 2
        high, wide = between(random, 8, 45), between(random, 3, 25)
        lobes = 1 + random.uniform(0, 0.5) * np.sin(
            random.integers(2, 6) * np.arctan2(y, x) + random.uniform(0, 7)
        )
        cover = np.clip(
            0.5 + (lobes - np.hypot(y / high, x / wide)) * min(high, wide) / between(random, 0.9, 3), 0, 1
        )
        body = self._filmed(self._scene("photograph"), shifts) * between(random, 0.15, 1)
        body += (random.random() < 0.3) * random.uniform(0, 0.7)
        pixels += cover * (body - pixels)

    def _particles(self, time):
        random, count = self.random, int(between(self.random, 5, 150))
        steps = random.normal(0, between(random, 0.3, 4), (2, len(time), count))
        y, x = (random.uniform(0, SIDE, (2, 1, count)) + steps.cumsum(axis=1)) % SIDE
        width, line = between(random, 0.9, 2.5), np.arange(SIDE)
        rows, columns = (np.exp(-np.minimum(((line - at[..., None]) / width) ** 2, 50) / 2) for at in (y, x))
        return rows.swapaxes(1, 2) @ columns

    def _flashes(self, time):
        """Cells that light up for a frame or fade over a few, in deviations of the noise, and their shape."""
        random, out, cells = self.random, np.zeros((len(time), SIDE, SIDE), "f4"), np.float32(0)
        size, visibility = between(random, 1.8, 14), between(random, 4.5, 13)
        fading, rate = random.choice([0, 0, random.uniform(0.2, 0.9)]), between(random, 0.04, 0.25)
        for _ in range(int(min(between(random, 3, 25), 150 / size))):
            y, x = (each - random.uniform(0, SIDE) for each in (_Y, _X))
            distance = np.hypot(y * random.uniform(0.7, 1.4), x) - size * random.uniform(0.8, 1.25)
            cell = np.clip(0.5 - distance / between(random, 0.5, size), 0, 1)
            trace = 1.0 * (random.random(len(time)) < rate)
            for k in range(1, len(trace)):
                trace[k] = max(trace[k], fading * trace[k - 1])
            out += np.float32(trace)[:, None, None] * (cell * visibility / np.sqrt(np.sum(cell**2) + 1))
            cells = np.maximum(cells, cell)
        return out * random.choice([1, 1, 1, -1]), cells

    def _wire(self, time):
        random = self.random
        along, across = np.cos(angle := random.uniform(0, np.pi)) * np.array([_Y, _X]) + np.sin(
            angle
        ) * np.array([_X, -_Y])
        rate, reach, bend = between(random, 0.15, 0.8), between(random, 3, 30), between(random, 15, 60)
        phase = along / bend + time * random.uniform(0, 0.5) + random.uniform(0, 7)
        sway = random.uniform(0, 0.6) * bend
        middle = across.mean() + random.uniform(-25, 25) + reach * np.sin(rate * time + random.uniform(0, 7))
        distance = np.abs(across - middle - sway * np.sin(phase)) / np.hypot(1, sway / bend * np.cos(phase))
        tip = np.clip(along.mean() + random.uniform(0, 150) + time - along, 0, 1)
        return np.clip(between(random, 1.1, 2.5) - distance, 0, 1) * tip
