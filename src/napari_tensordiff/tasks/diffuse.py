"""`diffuse`: solve a named PDE as it was published, with the caller's parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from ..backend.dtypes import result_dtype
from ..backend.filtering import Filtering, Halo
from ..backend.layout import Layout
from ..backend.threads import Progress
from ..models import Fitted, Model
from ..models.base import checked_number
from ..solver.pde.diffusion import Diffusion
from ..solver.pde.fidelity import Fidelity
from ..solver.pde.schedule import Channel
from .arrays import as_input, execute
from .denoise import denoise


def diffuse(
    image: Any,
    model: Model | Fitted,
    time: float,
    *,
    axes: str | None = None,
    spacing: Sequence[float] | None = None,
    temporal: bool = False,
    couple_channels: bool | None = None,
    dtype: Any = None,
    channel_axis: int | None = None,
    time_weight: float = 1.0,
    fidelity: float = 0.0,
    fidelity_exponent: float = 2.0,
    halo: Halo = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """Let an image evolve under a model's equation for a given time. Nothing is estimated.

    The equation is ∂u/∂t = div(D ∇u) or trace(T H), with a tensor made from the spectrum of
    J = K * Σ ∇u ∇uᵀ. Borders reflect, and the time step is derived so that it is always stable.

    Parameters
    ----------
    image
        As for `denoise`. A lazy image is not read until the result is computed.
    model
        For example ``TensorTV(rho=0.5, epsilon=1.0)``. A contrast left at None is 1.
    time
        The papers' t, on the grid of the finest axis. Longer is smoother.
    couple_channels
        Whether the channels along ``C`` share one tensor. By default they do, as in the papers.
    time_weight
        With `temporal`, a frame is 1 / time_weight pixels from the next. Larger smooths more in time.
    fidelity, fidelity_exponent
        Add the data term fidelity/p × ∫ |u − image|ᵖ to the energy, with p the exponent. The flow then
        comes to rest at the functional's minimum; for p = 2 that takes a time of about 5 / fidelity.
    axes, spacing, temporal, dtype, channel_axis, halo, workers, progress
        As for `denoise`.

    Returns
    -------
    numpy.ndarray or dask.array.Array

    Examples
    --------
    >>> import numpy as np, napari_tensordiff as td
    >>> noisy = np.random.default_rng(0).normal(100, 20, (64, 64))
    >>> bool(td.diffuse(noisy, td.TensorTV(epsilon=1.0), time=20).std() < 5)
    True
    """
    if isinstance(model, Fitted):  # as an automatic recipe holds it; it has no equation apart from the noise
        if fidelity:
            raise ValueError("fidelity needs a model with an equation, such as TensorTV")
        geometry: dict[str, Any] = {"axes": axes, "spacing": spacing, "channel_axis": channel_axis}
        running: dict[str, Any] = {"dtype": dtype, "halo": halo, "workers": workers, "progress": progress}
        strength = checked_number("time", time)
        return denoise(
            image,
            model,
            strength=strength,
            temporal=temporal,
            couple_channels=couple_channels,
            **geometry,
            **running,
        )
    pixels, layout = published_layout(
        image, axes, spacing, temporal, couple_channels, channel_axis, time_weight
    )
    channels = tuple(Channel(source=k) for k in range(layout.channels))
    opponent = checked_model(model).prescribed and layout.colour
    diffusion = Diffusion.plan(
        model, checked_number("time", time), layout.spacing, channels, opponent=opponent
    )
    diffusion = dataclasses.replace(diffusion, fidelity=checked_fidelity(fidelity, fidelity_exponent))
    job = Filtering(layout, (diffusion,) * layout.groups, result_dtype(dtype, pixels.dtype), halo)
    return execute(job, pixels, workers, progress)


def checked_fidelity(weight: float, exponent: float) -> Fidelity:
    return Fidelity(
        checked_number("fidelity", weight), checked_number("fidelity_exponent", exponent, 1.01, 10)
    )


def checked_model(model: Any) -> Model:
    if isinstance(model, Fitted):
        raise ValueError("model Fitted descends no energy; use one that does, such as TensorTV")
    if not isinstance(model, Model):
        raise TypeError(f"model must be an instance such as TensorTV(rho=0.5, epsilon=1.0), not {model!r}")
    return model


def published_layout(
    image: Any,
    axes: str | None,
    spacing: Sequence[float] | None,
    temporal: bool,
    couple_channels: bool | None,
    channel_axis: int | None,
    time_weight: float = 1.0,
) -> tuple[Any, Layout]:
    """The pixels and their layout, with channels coupled by default as in the papers."""
    pixels, axes, spacing = as_input(image, axes, spacing, channel_axis=channel_axis)
    coupled = couple_channels is None or couple_channels
    return pixels, Layout.of(
        pixels.shape,
        axes,
        spacing,
        temporal=temporal,
        couple_channels=coupled,
        channel_axis=channel_axis,
        time_weight=time_weight,
    )
