"""Recognise fluorescence channels that were saved as RGB, and a wrapped phase that was saved as intensity."""

import numpy as np

#: A colour is unused if it changes between neighbours less than this share as often as the busiest does.
_UNUSED = 0.1

#: Two colours are one dye if they are equal in this share of the pixels that differ from their neighbour.
_EQUAL = 0.95

#: Jumps of a full turn are counted in squares of `_SIDE` pixels. An image is a wrapped phase if `_SQUARES` of
#: them have at least `_WRAPS` jumps each.
_SIDE, _SQUARES, _WRAPS = 16, 3, 6


def are_dyes(patches: np.ndarray, given: float | None) -> bool:
    """Whether RGB patches `(colour, patch, *space)` are better denoised colour by colour than as a picture.

    They are if a colour is empty, constant or saturated, or if two are the same, as in magenta. Opponent
    colours would then hold one noise twice. Grey saved as RGB stays a picture, unless it is noisy and the
    noise's deviation is `given`: that number holds for one colour, and not for their sum.
    """
    colours = patches[:3]
    changes = np.abs(np.diff(colours, axis=-1)) > 0
    busy, activity = changes.any(axis=0), changes.reshape(3, -1).sum(axis=1)
    if not busy.any():
        return False
    equal = [np.mean((colours[k] == colours[k - 1])[..., 1:][busy]) > _EQUAL for k in range(3)]
    if all(equal):
        return bool(given and np.mean(np.abs(np.diff(colours[0], 2, axis=-1)) > given) > 0.5)
    return any(equal) or bool(activity.min() < _UNUSED * activity.max())


def is_wrapped_phase(patches: np.ndarray) -> bool:
    """Whether patches `(patch, *space)` fill their range evenly, and often jump from end to end of it."""
    low, high = (patches.min(), patches.max()) if patches.size else (0, 0)
    values = patches.ravel()
    if not np.isfinite(high - low):
        values = values[np.isfinite(values)]
        low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    if values.size < _SIDE**2 or (span := high - low) == 0 or min(patches.shape[-2:]) < _SIDE:
        return False
    some = values[:: values.size // 50_000 | 1].copy()
    if min(np.mean(some < low + span / 31), np.mean(some > high - span / 31)) < 0.002:  # as in most images
        return False
    shares = np.bincount(((some - low) * (32 / span)).astype(np.intp).clip(0, 31), minlength=32) / some.size
    piled = max(np.mean(some == low) / (shares[0] + 1e-9), np.mean(some == high) / (shares[-1] + 1e-9))
    if min(shares[0], shares[-1]) < 0.002 or shares.min() < 0.0005 or piled > 0.5:
        return False
    rows, columns = (size // _SIDE for size in patches.shape[-2:])
    squares = patches[..., : rows * _SIDE, : columns * _SIDE].reshape(-1, rows, _SIDE, columns, _SIDE)
    wraps, between = np.zeros((2, len(squares), rows, columns))
    for axis in 2, 4:
        jumps = np.abs(np.diff(squares, axis=axis)) / span
        wraps += np.sum(jumps > 0.75, axis=(2, 4))
        between += np.sum((jumps > 0.35) & (jumps < 0.65), axis=(2, 4))
    return bool(np.sum(wraps >= np.maximum(3 * between, _WRAPS)) >= _SQUARES)
