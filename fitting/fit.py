"""Fit the meter and the stages of one part of a set. An interrupted fit continues from its checkpoint."""

import ctypes
import platform
import time
from typing import NamedTuple

import numpy as np
import torch

from napari_tensordiff.calibration.fitted.curve import extended
from napari_tensordiff.calibration.fitted.meter import CHROMA, INTENSITY, Reading, features
from napari_tensordiff.kernels.simd import LANES
from napari_tensordiff.models.fitted import coefficients

from .examples import Simulator
from .meter import Meter, fit_meter
from .network import Diffusion, pyramid
from .optimiser import Soap, descend, pace_at
from .readings import Readings, simulated_readings

#: The share of examples that are told their noise, as with `noise=`.
_TOLD = 0.14

#: The weight of the spots' mean error, against the mean squared error.
_FLUX = 15

#: The further weight of the decibels by which a result is worse than its input.
_HARM = 1.5

#: The stages get no image about whose noise the meter has more doubt. It reads those low on purpose, and the
#: stages would learn to make up for that.
_MOST_DOUBT, _TRIES = 0.45, 5

#: Fitted stages go on with these shares of the learning rates of new ones, or they would first get worse.
_GOING_ON = 0.12, 0.2, 0.5

_PARTS = "model", "meter", "optimiser"


class Plan(NamedTuple):
    ndim: int
    levels: tuple[int, ...]  #: of the stages
    steps: int
    batches: int = 0  #: of simulated images, from which the meter learns before the stages do
    coupled: float = 0.0  #: the share of steps with coupled channels
    start: str = ""  #: the part whose result it goes on from


class Fit:
    def __init__(self, plan, data, seed, folder):
        """`folder` keeps the meter's examples."""
        self.plan, self.data, self.folder, self.step, self.new = plan, data, folder, 0, True
        self.simulator = Simulator(data, plan.ndim, seed, small=0.08)
        self.random, self.pools, self.meter_fitted, self.harm = self.simulator.random, {}, False, 0.0
        [channel] = self.simulator.example().channels
        self.meter = Meter(Readings.of([channel]))
        self.features = len(features(Reading(channel.statistics, channel.logs, channel.correlation), 0, 1, 0))
        self.model = Diffusion(plan.ndim, plan.levels, self.features)
        head = [*self.model.first.parameters(), *self.model.second.parameters()]
        self.optimiser = Soap(
            [
                {"params": self.model.matrices.parameters(), "rate": 4e-3, "decay": 0.015},
                {"params": self.model.vectors.parameters(), "rate": 2e-3, "decay": 0.03},
                {"params": head, "rate": 1e-3, "decay": 0.06},
            ]
        )

    def prepare(self):
        """The meter learns first, and the stages then learn to work with its readings."""
        if not self.meter_fitted:
            readings = simulated_readings(self.data, self.plan.ndim, self.plan.batches, self.folder)
            fit_meter(self.meter, readings, len(readings.logs) // 10, 3e-3 if self.new else 1.5e-3)
            self.meter_fitted = True

    def _readings(self, channels):
        """What the meter makes of some channels: their log variances, their correlations, and its doubts."""
        with torch.no_grad():
            logs, correlation, doubt = self.meter(*map(torch.tensor, Readings.of(channels)[:4]))
        return logs.numpy(), correlation.numpy(), doubt.clamp(max=3).exp().numpy()

    def _sure_example(self, channels, thick):
        """A meter that has hardly been fitted doubts all, so the last of a few tries will do."""
        for _ in range(_TRIES):
            example = self.simulator.example(channels, thick)
            if self._readings(example.channels)[2][0] < _MOST_DOUBT:
                break
        return example

    def _draw(self, channels, thick):
        """An example from a pool that is slowly renewed, as making one takes longer than using it."""
        pool = self.pools.setdefault((channels, thick), [])
        if len(pool) < 100 or self.random.random() < max(0.07, 0.4 - len(pool) * channels / 1500):
            pool.append(self._sure_example(channels, thick))
            del pool[: -4000 // channels]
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
        starts = random.integers(np.maximum(np.subtract(whole, shape), 0) + 1)
        part = tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=True))
        images = np.zeros((len(example.channels), 3, *shape), "f4")
        images[:, 0] = np.nan  # beyond a small image
        for target, c in zip(images, example.channels, strict=True):
            target[:, *map(slice, whole)] = [
                np.broadcast_to(a, whole)[part] for a in (c.noisy, c.clean, c.spots)
            ]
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
        rows, curves = [], []
        for channel, k, *measured in zip(channels, owners, *self._readings(channels), strict=True):
            noise = Reading(channel.statistics, *measured)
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
        colour = torch.tensor([channel.role in (INTENSITY, CHROMA) for channel in channels])

        def shared(errors):
            return torch.where(colour, errors @ sharing, errors)

        errors, before = (
            shared(((image - clean).square() * weight).sum((0, 1)) / (weight.sum((0, 1)) + 1))
            for image in (result, noisy.nan_to_num())
        )
        negligible = torch.tensor([examples[k].negligible + 0.0015 for k in owners])
        harm = torch.log((errors + negligible) / (before + negligible)).relu()
        # The least squared error would lower every dim spot, so their lost flux counts too.
        lost = ((noisy.nan_to_num() - result) * spots).sum((0, 1)) / (spots.sum((0, 1)) + 150)
        errors = errors + _FLUX * shared(lost.square())
        usual = torch.tensor([examples[k].error for k in owners]) + 2 * negligible
        for k, error in zip(owners, errors.tolist(), strict=True):
            examples[k].error += 0.3 * (min(error, 2) - examples[k].error)
        self.harm = harm.mean().item()
        return (torch.log(errors + usual) + _HARM * torch.log1p(harm)).mean()

    def advance(self, pace):
        """Take one step. It returns the loss, and the mean harm in it."""
        self.step += 1
        return descend(self.loss(), self.model, self.optimiser, pace), self.harm

    def tensors(self):
        meter = {} if self.plan.start else self.meter.state_dict()  # it shares that of the earlier part
        return self.model.state_dict() | {f"meter.{k}": v for k, v in meter.items()}

    def load(self, tensors):
        """Go on from what `tensors` once gave."""
        self.new = False
        load_parts(tensors, self.model, "meter", self.meter)
        for group, share in zip(self.optimiser.param_groups, _GOING_ON, strict=True):
            group["rate"] *= share

    def state(self):
        return {name: getattr(self, name).state_dict() for name in _PARTS}

    def restore(self, stored):
        self.meter_fitted = True
        for name in _PARTS:
            getattr(self, name).load_state_dict(stored[name])


def write(tensors, levels, path):
    """As the package reads them. Half precision costs no quality."""
    arrays = {name: tensor.numpy().astype(np.float16) for name, tensor in tensors.items() if name != "basis"}
    np.savez_compressed(path, levels=np.array(levels), **arrays)


def read(name, part):
    return {key: torch.tensor(value).float() for key, value in coefficients(name, part).items()}


def load_parts(tensors, model, prefix, other):
    """The tensors whose names have the prefix are those of the other module."""
    for module, start in (model, ""), (other, f"{prefix}."):
        own = module.state_dict()
        module.load_state_dict(
            {key: _grown(tensors.get(start + key, own[key]), own[key], start + key) for key in own}
        )


def _grown(old, new, name):
    """A layer of an earlier set within a larger one. Its outputs stay as they were: new inputs weigh 0."""
    if old.shape == new.shape:
        return old
    new = new.clone()
    new[: len(old)] = 0
    if name == "first.weight":  # later features come first
        new[: len(old), -old.shape[1] :] = old
    else:
        new[tuple(map(slice, old.shape))] = old
    return new


def stack(arrays):
    return torch.tensor(np.stack(list(arrays)))


def interior(shape):
    """The rim of a crop is far more common than that of an image, so it counts less."""
    weight = np.full(shape, 0.15, "f4")
    weight[(slice(2, -2),) * len(shape)] = 1
    return torch.tensor(weight).reshape(-1, 1, 1)


def _save(fit, checkpoint):
    torch.save(fit.state() | {"step": fit.step}, checkpoint.with_suffix(".new"))
    checkpoint.with_suffix(".new").replace(checkpoint)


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
        if plan.start and (earlier := checkpoint.with_stem(plan.start)).exists():
            fit.meter.load_state_dict(torch.load(earlier)["meter"])  # the two parts share their meter
            fit.meter_fitted = True
    fit.prepare()
    _save(fit, checkpoint)
    while fit.step < plan.steps:
        losses.append(fit.advance(pace_at(fit.step, plan.steps)))
        if fit.step % 500 == 0 or fit.step == plan.steps:
            _save(fit, checkpoint)
            first, second = np.mean(losses, axis=0)
            print(
                f"{fit.step}: losses {first:.3f} {second:.3f}, {time.process_time() - clock:.0f} s",
                flush=True,
            )
            losses.clear()
    return fit
