"""Fit the part for sequences: the choice of a motion, the trust in a neighbour, and the stages for events.

The last two learn together, through the finished stages for planes. A frame's neighbours are those that the
product made with the coefficients of a little earlier.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import nn

from napari_tensordiff.calibration.fitted.meter import WINDOW_FEATURES
from napari_tensordiff.kernels.simd import LANES
from napari_tensordiff.models.fitted import coefficients
from napari_tensordiff.solver.motion import perceptron
from napari_tensordiff.solver.motion.events import CENTRE, hints
from napari_tensordiff.solver.motion.matching import FEATURES
from napari_tensordiff.solver.motion.shifts import CANDIDATES, MOTION_FEATURES
from napari_tensordiff.solver.plans import forget_plans

from .clip_examples import ClipSimulator
from .clips import SIDE
from .fit import interior, load_parts, read, stack, write
from .network import Diffusion, pyramid
from .optimiser import Soap, descend

_CROP = 64

#: The weight of the share of an event's height that is lost, squared, against the logarithm of the error.
_HEIGHT = 14.0

#: The examples that are drawn from, the chance of a new clip in a step, and the rows kept for the motion.
_POOL, _RENEWAL, _ROWS = 1000, 0.05, 1_200_000

#: The trust learns in one of this many steps. It is small, and its gradient is the costly one.
_TRUST_EVERY = 3

#: The stages for events start as these of the stages for planes.
_BORROWED = [0, 1, 2, 3, 4, 5, 8]


def _perceptron(*sizes):
    layers = [each for pair in pairwise(sizes) for each in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def _as_lanes(images):
    return images.flatten(1).T[:, None].contiguous()


def _as_images(lanes):
    return lanes[:, 0].T.unflatten(1, (-1, round(len(lanes) ** 0.5)))


def _part(array, corner):
    """A crop from a corner that is given in patches, whatever the array's resolution."""
    scale = array.shape[-1] * 4 // SIDE
    return array[..., *(slice(at * scale, (at + _CROP // 4) * scale) for at in corner)]


def _wider(values, factor):
    return nn.functional.interpolate(values, scale_factor=factor, mode="bilinear")


class SequenceFit:
    def __init__(self, plan, data, seed, name):
        """The coefficients `name` have their part for planes, and get the new one as it grows."""
        self.plan, self.step, self.name, self.pool, self.rows = plan, 0, name, [], []
        stored, self.new = read(name, "plane"), True
        count = stored["first.weight"].shape[1]
        self.smoother = Diffusion(2, tuple(stored["levels"].int().tolist()), count).requires_grad_(False)
        self.smoother.load_state_dict(stored, strict=False)
        self.model = Diffusion(2, plan.levels, count - WINDOW_FEATURES)
        stored["first.weight"] = stored["first.weight"][:, WINDOW_FEATURES:]
        for key, value in stored.items():
            if key.startswith(("matrices", "vectors")):
                stages = value.reshape(len(self.smoother.levels), -1)[_BORROWED]
                stored[key] = stages.reshape(-1, *value.shape[1:])
        self.model.load_state_dict(stored, strict=False)
        self.model.gate, self.model.trust = nn.Linear(16, 1), _perceptron(FEATURES, 16, 16, 1)
        self.model.gate.weight.data *= 0.1
        self.motion = _perceptron(MOTION_FEATURES, 32, 24, CANDIDATES)
        head = [*self.model.first.parameters(), *self.model.second.parameters()]
        self.optimiser = Soap(
            [
                {"params": self.model.matrices.parameters(), "rate": 4e-3, "decay": 0.015},
                {"params": self.model.vectors.parameters(), "rate": 2e-3, "decay": 0.03},
                {"params": head, "rate": 1e-3, "decay": 0.06},
                {"params": [*self.model.gate.parameters(), *self.model.trust.parameters()], "rate": 4e-3},
            ]
        )
        self.motion_optimiser = Soap([{"params": self.motion.parameters(), "rate": 5e-3, "decay": 0.01}])
        self.grids = pyramid((_CROP, _CROP), False, max(plan.levels) + 1)
        self.known = torch.ones(_CROP**2, 1, LANES)
        self.simulator = ClipSimulator(data, seed, name)
        self.random = self.simulator.random

    def tensors(self):
        return self.model.state_dict() | {f"motion.{k}": v for k, v in self.motion.state_dict().items()}

    def _publish(self):
        write(self.tensors(), self.plan.levels, f"{self.name}-sequence.npz")
        coefficients.cache_clear()
        perceptron.layers.cache_clear()
        forget_plans()

    def _renew(self):
        examples, rows = self.simulator.examples()
        self.pool, self.rows = [*self.pool, *examples][-_POOL:], [*self.rows, rows][-_ROWS // len(rows) :]

    def prepare(self):
        """Nothing else can be learnt while the motion is wrong."""
        for _ in range(6):
            self._publish()
            for _ in range(10):
                self._renew()
            for _ in range(150 * self.new):
                descend(self.motion_loss(), self.motion, self.motion_optimiser, 1)

    def motion_loss(self):
        chosen = [
            self.rows[k][self.random.integers(1200 - 64) :][:64]
            for k in self.random.integers(len(self.rows), size=32)
        ]
        rows = torch.tensor(np.concatenate(chosen))
        costs, logs = rows[:, :CANDIDATES], self.motion(rows[:, CANDIDATES:]).log_softmax(1)
        costs = costs - costs.amin(1, keepdim=True)
        # The expected cost alone has no slope towards a candidate that was given up.
        return (logs.exp() * costs - 0.02 * (costs.amax(1, keepdim=True) - costs) * logs).sum(1).mean()

    def _crops(self, examples, names):
        """Some arrays of the examples, for the same part of each and flipped alike, with the lanes first."""
        parts = {name: [] for name in names}
        for example in examples:
            # Of a few parts, that with the clearest events.
            corners = self.random.integers((SIDE - _CROP) // 4 + 1, size=(2, 2))
            corner = max(corners, key=lambda at, e=example: np.abs(_part(e.counted, at)).sum())
            rows, columns = self.random.choice([-1, 1], 2)
            for name, found in parts.items():
                found.append(_part(getattr(example, name), corner)[..., ::rows, ::columns])
        return [stack(each).float() for each in parts.values()]

    def _averages(self, raw, level, aligned, features, known, shares):
        """The frame and its share of the variance after each stage, as `Averager` makes them.

        What that decides for a whole frame is left out: a crop cannot tell a cut, and the simulated frames
        have no noise in common.
        """
        trusts = self.model.trust(features.movedim(3, -1))[..., 0].sigmoid() * known
        image, share, results = raw[:, None], level[:, None], []
        for trust, theirs, their_shares in zip(
            *(each.unbind(1) for each in (trusts, aligned, shares)), strict=True
        ):
            weights = trust * share / their_shares
            total = 1 + weights.sum(1, keepdim=True)
            differences = (theirs.nan_to_num() - image) * theirs.isfinite()
            image = image + (_wider(weights / total, 4) * differences).sum(1, keepdim=True)
            share = (share + (weights**2 * their_shares).sum(1, keepdim=True)) / total**2
            results.append((image[:, 0], _wider(share.detach(), 2)[:, 0]))
        return results

    def _smoothed(self, examples, raw, level, deviation, neighbours):
        """`Example.smooth` and `Example.hints` under the present trust."""
        (first, first_share), _, (averaged, share) = self._averages(raw, level, *neighbours)

        def variance(local):
            each = [np.interp(local[:, 0, k], *e.curve[:2]) for k, e in enumerate(examples)]
            return torch.tensor(np.stack(each, axis=-1)[:, None], dtype=torch.float32) * _as_lanes(share)

        codes = stack(example.code for example in examples).float()
        smooth = _as_images(self.smoother(_as_lanes(averaged), self.known, variance, codes, self.grids)[0])
        arguments = smooth, first, deviation, share / level, first_share / level
        return smooth, torch.tensor(hints(*(each.detach().contiguous().numpy() for each in arguments)))

    def loss(self):
        examples = [self.pool[k] for k in self.random.integers(len(self.pool), size=LANES)]
        level, joint = torch.tensor([e.level for e in examples])[:, None, None], self.step % _TRUST_EVERY == 0
        names = ("aligned", "features", "known", "shares") if joint else ("smooth", "hints")
        raw, clean, events, counted, deviation, *rest = self._crops(
            examples, ("raw", "clean", "events", "counted", "deviation", *names)
        )
        smooth, start = (
            self._smoothed(examples, raw, level, deviation, rest)
            if joint
            else (rest[0], rest[1].swapaxes(0, 1))
        )

        start = nn.functional.pad(start.flatten(2).permute(2, 0, 1), (0, 0, 0, 16 - len(start)))
        code = self.model.code(stack(example.summary for example in examples))
        removed = _as_lanes((raw - smooth) / deviation) + CENTRE
        found, state = self.model(removed, self.known, torch.ones_like, code, self.grids, start=start)
        gate = self.grids[0].up(2 * self.model.gate(state.mT).mT.sigmoid())
        result = smooth + deviation * _as_images(gate * (found - CENTRE))

        weight = interior((_CROP, _CROP)).reshape(_CROP, _CROP)
        errors = ((result - clean).square() * weight).mean((1, 2)) / level[:, 0, 0]
        usual = torch.tensor([example.error + 0.004 for example in examples])
        for example, error in zip(examples, errors.tolist(), strict=True):
            example.error += 0.4 * (min(error, 2) - example.error)
        # The least squared error would lower every faint event.
        counted = counted / deviation**2
        lost = ((raw - result) * counted).sum((1, 2)) / ((events * counted).sum((1, 2)) + 15)
        return (torch.log(errors + usual) + _HEIGHT * lost.square()).mean()

    def advance(self, pace):
        self.step += 1
        if self.step % 100 == 0:
            self._publish()
        if self.random.random() < _RENEWAL * LANES / 8:
            self._renew()
        loss = descend(self.loss(), self.model, self.optimiser, pace)
        return loss, descend(self.motion_loss(), self.motion, self.motion_optimiser, pace)

    def load(self, tensors):
        self.new = False
        load_parts(tensors, self.model, "motion", self.motion)

    def state(self):
        return {
            name: getattr(self, name).state_dict()
            for name in ("model", "motion", "optimiser", "motion_optimiser")
        }

    def restore(self, stored):
        self.new = False
        for name in self.state():
            getattr(self, name).load_state_dict(stored[name])
