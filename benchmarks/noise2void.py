"""Real noisy images against Noise2Void from CAREamics, trained on each set's own noisy images.

An interrupted training continues from its checkpoint, and a finished one is only scored again.
"""

import logging
import tempfile
import time
from itertools import compress
from pathlib import Path

import numpy as np
import torch
from careamics import CAREamist
from careamics.config import create_advanced_n2v_config
from common import best_blur, fitted_psnr, parser, real_pairs, table_head, table_row
from lightning.pytorch import Callback

import napari_tensordiff as td

#: From this correlation of neighbours on, plain Noise2Void would predict the noise, so it masks them too.
CORRELATED = 0.2

#: Small batches take the most steps in a given time. An epoch ends with a validation and a checkpoint.
PATCH, BATCH, STEPS, RATE = (64, 64), 8, 100, 4e-4

#: The per cent of the pixels that are predicted: five times the default, which learns more from each of few
#: steps. A structured mask replaces at most the second, or a network would fail on images without masks.
MASKED, REPLACED = 1.0, 5.0


def groups(pairs):
    """(mask, pairs) for those with white noise and for those with correlated noise, which train apart.

    A mask is the axes and the width of the structured variant's blind spot.
    """
    found = np.array([td.calibrate(noisy).settings[0].noise[0].correlation or (0, 0) for noisy, _ in pairs])
    correlated = found.max(axis=1) > CORRELATED
    for chosen in filter(np.any, (~correlated, correlated)):
        down, across = typical = np.median(found[chosen], axis=0)
        axes = [["none", "horizontal"], ["vertical", "square"]][int(down > CORRELATED)][
            int(across > CORRELATED)
        ]
        yield (axes, 5 if typical.max() > 0.57 else 3), list(compress(pairs, chosen))


class Budget(Callback):
    """Stops after some seconds of CPU time, lowers the learning rate towards then, and keeps a checkpoint."""

    def __init__(self, seconds, path):
        self.seconds, self.path = seconds, path
        self.state = torch.load(path) if path.exists() else {"seconds": 0.0, "steps": 0}

    def on_train_start(self, trainer, module):
        self.start = time.process_time() - self.state["seconds"]
        if "model" in self.state:
            module.load_state_dict(self.state["model"])
            trainer.optimizers[0].load_state_dict(self.state["optimiser"])

    def on_train_batch_start(self, trainer, module, *_):
        left = 1 - (time.process_time() - self.start) / self.seconds
        trainer.optimizers[0].param_groups[0]["lr"] = RATE * min(max(left / 0.4, 0), 1)
        self.state["steps"] += left > 0
        trainer.should_stop = left <= 0

    def on_train_epoch_end(self, trainer, module):
        self.state["seconds"] = time.process_time() - self.start
        self.state |= {"model": module.state_dict(), "optimiser": trainer.optimizers[0].state_dict()}
        torch.save(self.state, self.path.with_suffix(".new"))
        self.path.with_suffix(".new").replace(self.path)


def noise2void(images, mask, budget):
    """The denoised images, and the seconds that predicting them took."""
    config = create_advanced_n2v_config(
        "benchmark",
        "array",
        "YX",
        PATCH,
        BATCH,
        num_epochs=10**6,
        num_steps=STEPS,
        augmentations=None if mask[0] in ("none", "square") else ["x_flip", "y_flip"],
        masked_pixel_percentage=min(MASKED, REPLACED / mask[1] ** (2 if mask[0] == "square" else 1)),
        struct_n2v_axes=mask[0],
        struct_n2v_span=mask[1],
        num_workers=0,  # so that all CPU time is this process's
        trainer_params={"accelerator": "cpu", "enable_model_summary": False},
        seed=1 + budget.state["steps"],
    )
    with tempfile.TemporaryDirectory() as folder:
        network = CAREamist(config, work_dir=folder, callbacks=[budget], enable_progress_bar=False)
        network.train(train_data=images)
        network.trainer.save_checkpoint(last := Path(folder) / "last.ckpt")
        start = time.process_time()
        results = network.predict(images, tile_size=(512, 512), checkpoint=last)[0]
    return [np.squeeze(each) for each in results], time.process_time() - start


def compare(name, pairs, mask, budget):
    """Print the row of some pairs of a set."""
    images, references = map(list, zip(*pairs, strict=True))
    theirs, predicting = noise2void(images, mask, budget)
    td.denoise(images[0])  # loads the kernels
    start = time.process_time()
    ours = [td.denoise(image, workers=1) for image in images]
    seconds = time.process_time() - start
    blurred = [best_blur(*pair, fitted_psnr) for pair in zip(images, references, strict=True)]
    scores = np.array(
        [list(map(fitted_psnr, each, references, strict=True)) for each in (blurred, theirs, ours)]
    )
    lead = scores[2] - scores[1]
    table_row(
        f"`{name}`",
        "plain" if mask[0] == "none" else "{}, {}".format(*mask),
        budget.state["steps"],
        *(f"{each:.2f}" for each in scores.mean(axis=1)),
        f"{lead.mean():+.2f}",
        f"{lead.min():+.2f}",
        f"{np.sum(lead > 0)} of {len(lead)}",
        f"{budget.state['seconds'] + predicting:.0f}",
        f"{seconds:.2f}",
    )


def main():
    options = parser(__doc__)
    options.add_argument("--minutes", type=float, default=20, help="of CPU time, to train each network")
    options.add_argument("--sets", nargs="+", help="some of the folders in DIR/pairs; by default all")
    options.add_argument("--output", type=Path, default=Path("results/noise2void"), help="for checkpoints")
    arguments = options.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    columns = "Blur", "Noise2Void", "Ours", "Difference", "Least", "Pairs won", "CPU s, theirs", "CPU s, ours"
    table_head("Pairs", "Mask", "Steps", *columns)
    for name in arguments.sets or sorted(path.name for path in (arguments.data / "pairs").iterdir()):
        for mask, pairs in groups(list(real_pairs(arguments.data / "pairs" / name))):
            checkpoint = arguments.output / f"{name}-{'plain' if mask[0] == 'none' else 'structured'}.pt"
            compare(name, pairs, mask, Budget(60 * arguments.minutes, checkpoint))


if __name__ == "__main__":
    main()
