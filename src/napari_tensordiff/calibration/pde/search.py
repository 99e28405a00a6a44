"""Choose a named model's contrast, window and time by the estimated risk, one parameter after another."""

import dataclasses
import math
from collections.abc import Callable
from functools import cache, partial

from ...models import Model
from ..setting import Setting

#: Changes a setting by a factor.
Move = Callable[[Setting, float], Setting]


def _model(setting: Setting) -> Model:
    assert isinstance(setting.model, Model)
    return setting.model


def scale_contrast(setting: Setting, factor: float) -> Setting:
    """Multiply the contrast and keep the number of steps. This is the main way to smooth more."""
    model = _model(setting).with_scale(_model(setting).scale * factor)
    return dataclasses.replace(setting, model=model, time=setting.time * factor**model.degree)


def scale_field(name: str, setting: Setting, factor: float) -> Setting:
    return dataclasses.replace(setting, **{name: getattr(setting, name) * factor})


def scale_rho(setting: Setting, factor: float) -> Setting:
    model = dataclasses.replace(_model(setting), rho=setting.model.rho * factor)
    return dataclasses.replace(setting, model=model)


def trade_time_for_contrast(setting: Setting, factor: float) -> Setting:
    """Diffuse longer at a lower contrast: flat regions get smoother while edges stay as they are."""
    power = 1 if _model(setting).degree else 0.55
    return scale_field("time", scale_contrast(setting, factor**-power), factor)


def first_guess(model: Model, setting: Setting, ndim: int) -> Setting:
    """Return `setting` with this model, at its usual contrast and time for the setting's noise."""
    colour = setting.chroma_speed is not None
    model = model.fitted(ndim, colour)
    contrast, duration = model.start_for(ndim, colour)
    contrast *= setting.reference * (1 if colour else math.sqrt(len(setting.noise)))
    if getattr(model, model.intensity) is None:
        model = model.with_scale(contrast)
    else:
        duration = min(duration * contrast / model.scale, 100 * duration)
    return dataclasses.replace(setting, model=model, time=duration * model.scale**model.degree)


def search(
    risk: Callable[[Setting], float], blank: Setting, model: Model, ndim: int, free_rho: bool
) -> Setting:
    """Find the setting of least `risk` for a model. A contrast that the model states is kept.

    `blank` holds the noise. The window `rho` is searched only with `free_rho`.
    """
    score = cache(risk)
    free_contrast = getattr(model, model.intensity) is None and not model.prescribed
    amount = (scale_contrast, 1.3, -8, 10) if free_contrast else (partial(scale_field, "time"), 1.8, -8, 3)
    best = _descend(score, first_guess(model, blank, ndim), *amount)
    if model.prescribed:
        return best
    price = _WORTHWHILE * (score(best) + _PILOT_ERROR)
    if best.chroma_speed is not None:
        best = _descend(score, best, partial(scale_field, "chroma_speed"), 1.7, -3, 2, price)
    if free_rho and model.rho:
        best = _descend(score, best, scale_rho, 1.3, -2, 2, price / 2)
    if free_contrast:
        best = _descend(score, best, trade_time_for_contrast, 1.8, -2, 3, price)
    return best


#: A longer or wider run is slower, so it must lower the risk by this share of the error.
_WORTHWHILE = 5e-3

#: The risk leaves out the error of its pilot, which is about this share of the noise's variance.
_PILOT_ERROR = 0.08


def _descend(
    score: Callable[[Setting], float],
    start: Setting,
    move: Move,
    step: float,
    low: int,
    high: int,
    price: float = 0,
) -> Setting:
    """Minimise `score` along one parameter, which `move` multiplies by `step` to a power.

    The power goes downhill between `low` and `high`, and is refined by a parabola. Each step up adds `price`
    to the score.
    """

    def cost(k: int) -> float:
        return score(move(start, step**k) if k else start) + price * k

    at = 0
    for direction in -1, 1:
        while low <= at + direction <= high and cost(at + direction) < cost(at):
            at += direction
    if not low < at < high:
        return move(start, step**at)
    before, here, after = cost(at - 1), cost(at), cost(at + 1)
    curvature = before - 2 * here + after
    shift = (before - after) / (2 * curvature) if curvature > 0 else 0
    # Quarter steps make the choice indifferent to rounding errors, and often save a run.
    return move(start, step ** (at + round(4 * shift) / 4))
