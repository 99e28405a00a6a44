"""Fit one set of coefficients. An interrupted fit continues from its checkpoint."""

import ctypes
import platform
import time
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from napari_tensordiff.calibration.fitted.curve import extended
from napari_tensordiff.calibration.fitted.meter import CHROMA, INTENSITY, SILENT, Reading, features
from napari_tensordiff.calibration.fitted.statistics import BANDS
from napari_tensordiff.kernels.simd import LANES
from napari_tensordiff.models.fitted import coefficients

from .examples import Simulator
from .network import Diffusion, Meter, pyramid
from .optimiser import Soap

#: The share of examples that are told their noise, as with `noise=`.
_TOLD = 0.1

#: The weight of the spots' mean error, against the mean squared error.
_FLUX = 15

#: The meter first learns alone, from this many examples by dimensions.
_FIRST_EXAMPLES = {2: 25_000, 3: 3000}

_PARTS = "model", "meter", "optimiser", "meter_optimiser"


class Plan(NamedTuple):
    ndim: int
    levels: tuple[int, ...]  #: of the stages
    steps: int
    coupled: float = 0.0  #: the share of steps with coupled channels
    start: str = ""  #: the part whose result it goes on from


class Fit:
    def __init__(self, plan, data, seed):
        self.plan, self.step, self.new = plan, 0, True
        self.simulator = Simulator(data, plan.ndim, seed)
        self.random, self.pools, self.seen = self.simulator.random, {}, []
        channel = self.simulator.example().channels[0]
        overall, local = channel.statistics.overall, channel.statistics.local
        self.meter = Meter(plan.ndim, len(overall), *local.shape)
        self.features = len(
            features(Reading(channel.statistics, channel.variances, channel.correlation), 0, 1, 0)
        )
        self.model = Diffusion(plan.ndim, plan.levels, self.features)
        head = [*self.model.first.parameters(), *self.model.second.parameters()]
        self.optimiser = Soap(
            [
                {"params": self.model.matrices.parameters(), "rate": 4e-3, "decay": 0.015},
                {"params": self.model.vectors.parameters(), "rate": 2e-3, "decay": 0.03},
                {"params": head, "rate": 1e-3, "decay": 0.06},
            ]
        )
        self.meter_optimiser = Soap([{"params": self.meter.parameters(), "rate": 3e-3, "decay": 0.05}])

    def _example(self, channels, thick, kind=None):
        """A new one. The meter learns from all that were ever made."""
        example = self.simulator.example(channels, thick, kind)
        for channel in example.channels:
            statistics = channel.statistics
            truth = np.maximum(np.log(channel.variances / statistics.unit + 1e-30), SILENT)
            self.seen.append((statistics.overall, statistics.local, np.float32(truth), channel.correlation))
        return example

    def prepare(self):
        """A new meter first learns alone."""
        if self.seen:
            return
        while len(self.seen) < _FIRST_EXAMPLES[self.plan.ndim]:
            thick = self.plan.ndim == 3 and self.random.random() < 0.35
            pool = self.pools.setdefault((1, thick), [])
            pool[:] = [*pool[-2499:], self._example(1, thick)]
            if self.random.random() < 0.4:  # sharp edges all over are what hides noise best
                self._example(1, thick, "drawing")
        for step in range(7000 * self.new):
            descend(self.meter_loss, self.meter, self.meter_optimiser, min((step + 1) / 60, 1))

    def _draw(self, channels, thick):
        """An example from a pool that is slowly renewed, as making one takes longer than using it."""
        pool = self.pools.setdefault((channels, thick), [])
        if len(pool) < 100 or self.random.random() < max(0.1, 0.4 - len(pool) * channels / 700):
            pool.append(self._example(channels, thick))
            del pool[: -2500 // channels]
        return pool[self.random.integers(len(pool))]

    def _batch(self):
        random, ndim = self.random, self.plan.ndim
        thick, coupled = ndim == 3 and random.random() < 0.35, random.random() < self.plan.coupled
        counts = [1] * 8
        if coupled:
            counts = [3, 3, 2] if ndim == 3 or random.random() < 0.9 else [4, 2, 2]
        return [self._draw(count, thick) for count in counts * (LANES // 8)], thick, coupled

    def _crop(self, example, shape):
        """Images of a random part, `(channel, kind, pixel)`. A few are thin, or end inside a cell."""
        random, whole = self.random, example.channels[0].noisy.shape
        starts = random.integers(np.subtract(whole, shape) + 1)
        part = tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=True))
        images = np.array(
            [
                [np.broadcast_to(a, whole)[part] for a in (c.noisy, c.clean, c.spots)]
                for c in example.channels
            ],
            "f4",
        )
        if random.random() < 0.15:
            axis = random.integers(len(shape)) if len(shape) == 2 else 0
            np.moveaxis(images[:, 0], 1 + axis, 0)[
                random.integers(2, shape[axis]) if len(shape) == 3 else -random.integers(1, 16) :
            ] = np.nan
        return images.reshape(*images.shape[:2], -1)

    def loss(self):
        examples, thick, coupled = self._batch()
        shape = (64, 64) if self.plan.ndim == 2 else (8, 32, 32) if thick else (16, 24, 24)
        owners = np.array([k for k, example in enumerate(examples) for _ in example.channels])
        channels = [channel for example in examples for channel in example.channels]
        told = self.random.random(len(examples)) < _TOLD
        with torch.no_grad():
            measured = self.meter(
                *(stack(getattr(c.statistics, k) for c in channels) for k in ("overall", "local"))
            )
        rows, curves = [], []
        for channel, k, logs, correlation in zip(
            channels, owners, *(each.numpy() for each in measured), strict=True
        ):
            noise = Reading(channel.statistics, logs, correlation)
            variances = noise.variances
            if told[k] and channel.variances.min() > 1e-3:
                noise, variances = channel.correlation, channel.variances
            rows.append(features(noise, channel.role, examples[k].spacing[0], self.features).astype("f4"))
            curves.append(extended(channel.statistics.levels, variances))
        guides = [
            k - (channels[k - 1].role == CHROMA) - 1 if c.role == CHROMA else k
            for k, c in enumerate(channels)
        ]

        def variance(local):
            each = [
                np.interp(local[:, 0, guide], *curve) for guide, curve in zip(guides, curves, strict=True)
            ]
            return torch.tensor(np.stack(each, axis=-1)[:, None], dtype=torch.float32)

        crops = np.concatenate([self._crop(example, shape) for example in examples])
        noisy, clean, spots = torch.tensor(np.ascontiguousarray(crops.transpose(1, 2, 0)))[:, :, None]
        known = noisy.isfinite().float()
        same = torch.tensor(owners[:, None] == owners).float()
        sharing = same / same.sum(0)
        grids = pyramid(shape, thick, max(self.plan.levels) + 1)
        code = self.model.code(stack(rows))
        result, _ = self.model(noisy.nan_to_num(), known, variance, code, grids, sharing if coupled else None)

        # The logarithm counts decibels. Half of its argument stands for the rest of the example.
        weight, spots = (1 + spots) * known * interior(shape), spots * known
        errors = ((result - clean).square() * weight).sum((0, 1)) / (weight.sum((0, 1)) + 1)
        # The least squared error would lower every dim spot, so their lost flux counts too.
        lost = ((noisy.nan_to_num() - result) * spots).sum((0, 1)) / (spots.sum((0, 1)) + 150)
        errors = errors + _FLUX * lost.square()
        colour = torch.tensor([channel.role in (INTENSITY, CHROMA) for channel in channels])
        errors = torch.where(colour, errors @ sharing, errors)
        usual = torch.tensor([examples[k].error + 2 * examples[k].negligible + 0.003 for k in owners])
        for k, error in zip(owners, errors.tolist(), strict=True):
            examples[k].error += 0.3 * (min(error, 2) - examples[k].error)
        return torch.log(errors + usual).mean()

    def meter_loss(self):
        chosen = [self.seen[k] for k in self.random.integers(len(self.seen), size=96)]
        overall, local, variances, correlation = map(stack, zip(*chosen, strict=True))
        if self.random.random() < 0.5:  # the same examples with rows and columns exchanged
            overall, correlation = (
                overall[:, _transposed(self.plan.ndim, overall.shape[1])],
                correlation[:, [*range(self.plan.ndim - 2), -1, -2]],
            )
        found = self.meter(overall + 0.03 * torch.randn_like(overall), local)
        misfit = ((found[0] - variances).square() + 0.02**2).sqrt()
        # Errors that no statistic could avoid must not outweigh the last few per cent of the rest.
        return torch.log1p(misfit).mean() + ((found[1] - correlation).square() + 0.05**2).sqrt().mean()

    def advance(self, pace):
        """One step of both parts."""
        self.step += 1
        losses = descend(self.loss, self.model, self.optimiser, pace)
        return losses, descend(self.meter_loss, self.meter, self.meter_optimiser, pace / 2)

    def tensors(self):
        return self.model.state_dict() | {f"meter.{k}": v for k, v in self.meter.state_dict().items()}

    def load(self, tensors):
        """Go on from what `tensors` once gave."""
        self.new = False
        load_parts(tensors, self.model, "meter", self.meter)

    def state(self):
        parts = {name: getattr(self, name).state_dict() for name in _PARTS}
        return parts | {"seen": [stack(each) for each in zip(*self.seen, strict=True)]}

    def restore(self, stored):
        for name in _PARTS:
            getattr(self, name).load_state_dict(stored[name])
        self.seen = list(zip(*(each.numpy() for each in stored["seen"]), strict=True))


def write(tensors, levels, path):
    """As the package reads them. Half precision costs no quality."""
    arrays = {name: tensor.numpy().astype(np.float16) for name, tensor in tensors.items() if name != "basis"}
    np.savez_compressed(path, levels=np.array(levels), **arrays)


def read(name, part):
    return {key: torch.tensor(value).float() for key, value in coefficients(name, part).items()}


def load_parts(tensors, model, prefix, other):
    """The tensors whose names have the prefix are those of the other module."""
    model.load_state_dict({key: tensors.get(key, own) for key, own in model.state_dict().items()})
    other.load_state_dict({key: tensors[f"{prefix}.{key}"] for key in other.state_dict()})


def descend(loss, module, optimiser, pace):
    module.zero_grad()
    value = loss()
    value.backward()
    if torch.nn.utils.clip_grad_norm_(module.parameters(), 0.7) < 100:  # not for a wild example
        optimiser.step(pace)
    return value.item()


def stack(arrays):
    return torch.tensor(np.stack(list(arrays)))


@cache
def _transposed(ndim, count):
    """The order of `count` overall features for an image whose last two axes are exchanged."""
    bands = (
        np.arange(len(set(BANDS[ndim])) ** ndim)
        .reshape([len(set(BANDS[ndim]))] * ndim)
        .swapaxes(-1, -2)
        .ravel()[1:]
        - 1
    )
    spectra = np.add.outer(len(bands) * np.arange(count // len(bands)), bands).ravel()
    return torch.tensor([*spectra, *range(len(spectra), count)])


def interior(shape):
    """The rim of a crop is far more common than that of an image, so it counts less."""
    weight = np.full(shape, 0.15, "f4")
    weight[(slice(2, -2),) * len(shape)] = 1
    return torch.tensor(weight).reshape(-1, 1, 1)


def run(make, plan, checkpoint, tensors=None):
    """The finished fit, which `make` begins from a seed. Without a checkpoint of its own it goes on from
    `tensors`, or from that of an earlier part beside it."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    if platform.libc_ver()[0] == "glibc":  # keep freed tensors: fresh pages cost more than the arithmetic
        for option in -1, -3:
            ctypes.CDLL(None).mallopt(option, 1 << 30 if option == -1 else 1 << 25)
    stored = torch.load(checkpoint) if checkpoint.exists() else None
    if plan.start and not stored and not tensors:
        stored = torch.load(checkpoint.with_stem(plan.start)) | {"step": 0}
    fit, losses, clock = make([stored["step"] if stored else 0, plan.steps]), [], time.process_time()
    if stored:
        fit.restore(stored)
        fit.step = stored["step"]
    elif tensors:
        fit.load(tensors)
    fit.prepare()
    while fit.step < plan.steps:
        # The pace rises, holds, and falls to nothing.
        losses.append(fit.advance(min((fit.step + 1) / 60, 1, (1 - fit.step / plan.steps) / 0.7 + 0.005)))
        if fit.step % 500 == 0 or fit.step == plan.steps:
            torch.save(fit.state() | {"step": fit.step}, checkpoint.with_suffix(".new"))
            checkpoint.with_suffix(".new").replace(checkpoint)
            first, second = np.mean(losses, axis=0)
            print(
                f"{fit.step}: losses {first:.3f} {second:.3f}, {time.process_time() - clock:.0f} s",
                flush=True,
            )
            losses.clear()
    return fit
