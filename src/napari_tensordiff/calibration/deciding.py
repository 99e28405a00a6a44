"""Make an image's recipe: decide which channels are denoised together, and calibrate each group."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend.blas import one_blas_thread
from ..backend.layout import Layout, as_channels
from ..models import Fitted
from ..regions import Region
from ..solver.defects import Defects
from ..solver.parallel import in_parallel
from .calibrator import OUTLIER_DEVIATIONS, Calibrator, Request
from .channels.analysis import Analysis
from .channels.basis import Basis
from .channels.building import Member, built
from .channels.disguises import are_dyes
from .channels.grouping import FEWEST_CHANNELS, look_alike, one_scene
from .channels.sample import sample_channels
from .given import NoiseLike, given_noise
from .noise import Noise
from .recipe import Recipe
from .sample import sample_patches
from .setting import Setting

#: The most channels that can be denoised together. A tile holds them all.
MAX_CHANNELS = 8192

#: Up to the first number, coupled channels all get the same filter. More go through their principal
#: components if they show one scene, and above the second number in any case.
_FEW, _MOST_FOR_ONE_FILTER = 8, 64


class Channels(NamedTuple):
    """What the caller and the file say about the channels, before any pixel is read."""

    coupled: bool | None  #: the argument `couple_channels`; None lets the data decide
    same_scene_axis: str | None  #: the letter of the axis along which the file says that they show one scene


@one_blas_thread()
def decided(
    pixels: Any,
    layout: Layout,
    request: Request,
    channels: Channels,
    noise: NoiseLike,
    progress: Callable[[int, int], object],
    workers: int = 1,
) -> Recipe:
    """Calibrate an image. Returns its recipe, to which the caller adds strength, axes and spacing.

    In `layout` the channels must not be coupled. Up to `workers` of them are calibrated at a time. `progress`
    is called on the caller's thread.
    """
    is_complex, poll = np.dtype(pixels.dtype).kind == "c", partial(progress, 0, layout.groups)
    if is_complex and layout.size("S") > 1:
        raise ValueError("complex pixels cannot be colours; name that axis C instead of S")
    letter = _channel_letter(pixels, layout, channels, noise, poll)
    layout = _with_channels_along(layout, letter)
    given = given_noise(noise, layout)
    if letter == "S" and layout.groups == 4:  # alpha has no noise, so it stays as it is
        given[3] = [0.0]
    if is_complex:
        pixels, layout, given = _parts_of(pixels), layout.with_parts(), [2 * each for each in given]
    request = request._replace(one_filter=is_complex, complex_pixels=is_complex)
    decision = _Decision(
        pixels, layout, request, given, progress, channels.same_scene_axis == letter, workers
    )
    if channels.coupled:
        recipe = decision.coupled()
    elif channels.coupled is None and letter != "S":
        recipe = decision.from_data()
    else:
        recipe = Recipe(decision.apart(dyes=letter == "S"))
    return dataclasses.replace(
        recipe,
        couple_channels=bool(channels.coupled),
        remove_hot_pixels=request.remove_hot_pixels,
        channel_letter=letter,
        complex_pixels=is_complex,
    )


def _channel_letter(
    pixels: Any, layout: Layout, channels: Channels, noise: NoiseLike, poll: Callable[[], object]
) -> str:
    """Choose the axis that holds the channels: C, T for echoes and the like, or S for dyes saved as RGB."""
    if layout.size("C") > 1:
        return "C"
    if channels.same_scene_axis == "T" and channels.coupled is not False and not layout.temporal:
        return "T" if np.size(np.array(noise, object)) in (1, layout.size("T")) else "C"
    if layout.colour and not channels.coupled:
        first = given_noise(noise, layout)[0][0]
        deviation = math.hypot(first.sigma, first.gain) if isinstance(first, Noise) else first
        return "S" if are_dyes(sample_patches(pixels, layout.by_frame(), 0, poll)[0], deviation) else "C"
    return "C"


def _with_channels_along(layout: Layout, letter: str) -> Layout:
    """Return the layout in which the axis with this letter is the channel axis."""
    axes = as_channels(layout.axes, letter)
    return dataclasses.replace(layout, axes=axes, coupled=(axes.index("S"),) if "S" in axes else ())


def _parts_of(pixels: Any) -> Any:
    """Give complex pixels a last axis for their real and imaginary parts, without reading them."""
    if hasattr(pixels, "dask"):
        return np.stack([pixels.real, pixels.imag], axis=-1)
    return _Parts(pixels)


class _Parts(NamedTuple):
    """A view of a complex array whose last axis holds the real and the imaginary part."""

    pixels: Any

    def __getitem__(self, region: Region) -> np.ndarray:  # type: ignore[override]
        values = np.asarray(self.pixels[region[:-1]])
        return np.stack([values.real, values.imag], axis=-1)


@dataclass(frozen=True)
class _Decision:
    """The three ways to calibrate an image's channels: `apart`, `coupled`, or as `from_data` finds best."""

    source: Any
    layout: Layout  #: in which the channels are not coupled
    request: Request
    given: list[list[float | Noise | None]]  #: the caller's noise, for each group of that layout
    progress: Callable[[int, int], object]
    marked: bool  #: whether the file says that the channels show one scene
    workers: int

    @property
    def _together(self) -> Layout:
        """The layout with coupled channels."""
        layout = self.layout
        return dataclasses.replace(layout, coupled=(layout.axes.index("C"), *layout.coupled))

    @property
    def _parts(self) -> int:
        """The number of real channels in one of the image's channels: 2 for complex pixels."""
        return 1 + self.request.complex_pixels

    def _poll(self, group: int = 0) -> Callable[[], object]:
        return partial(self.progress, group, self.layout.groups)

    def _settings(self, groups: Sequence[int], dyes: bool = False) -> list[Setting]:
        """Calibrate each of these groups of channels on its own."""
        request = self.request._replace(may_be_empty=dyes)

        def setting(group: int, poll: Callable[[], object]) -> Setting:
            return Calibrator(self.source, self.layout, group, request, self.given[group], poll).setting()

        if min(self.workers, len(groups)) <= 1:
            return [setting(group, self._poll(group)) for group in groups]
        return in_parallel(setting, groups, self.workers, lambda done: self._poll(done)())

    def apart(self, dyes: bool = False) -> tuple[Setting, ...]:
        """Calibrate each channel on its own. With `dyes` they are RGB colours, which may well be empty."""
        return tuple(self._settings(range(self.layout.groups), dyes))

    def from_data(self) -> Recipe:
        """Denoise together those channels that show one scene, and the others on their own."""
        count = self.layout.groups
        if count == 1 or self.layout.channels > self._parts:
            return Recipe(self.apart())
        if count < FEWEST_CHANNELS:
            sample = sample_channels(self.source, self._together.by_frame(), self._poll())
            alike = self.marked or (self._parts == 1 and look_alike(sample))
            return Recipe(self.apart(), finding="alike" if alike else "")
        if not (found := self._basis(certain=self.marked)):
            return Recipe(self.apart(), finding="independent")
        basis, members = found
        own = [[members.get(self._parts * k + part) for part in range(self._parts)] for k in range(count)]
        alone = iter(self._settings([k for k, each in enumerate(own) if not each[0]]))
        settings = (self._of_basis(basis, each) if each[0] else next(alone) for each in own)
        return Recipe(tuple(settings), basis=basis)

    def coupled(self) -> Recipe:
        """Denoise all channels together: a few with one filter, many through their principal components."""
        if self.layout.groups == 1:
            return Recipe(self.apart())
        layout, colours = self._together, self.layout.channels > self._parts
        many = layout.channels > _MOST_FOR_ONE_FILTER
        shared = (
            layout.size("C") > _FEW and not colours and (many or self.marked or self._analysis(certain=False))
        )
        if shared and (found := self._basis(certain=True, patchy=True)):
            basis, members = found
            return Recipe(
                (self._of_basis(basis, [members.get(k) for k in range(layout.channels)]),), basis=basis
            )
        given, request = (
            [each for group in self.given for each in group],
            self.request._replace(one_filter=True),
        )
        return Recipe((Calibrator(self.source, layout, 0, request, given, self._poll()).setting(),))

    def _analysis(self, certain: bool, patchy: bool = False) -> Analysis | None:
        """Sample the channels and analyse those that show one scene. Returns None if too few do.

        If it is `certain` that all do, none is tested. With `patchy`, channels with many holes take part.
        """
        layout = self._together.by_frame()
        if layout.channels > MAX_CHANNELS:
            raise ValueError(
                f"at most {MAX_CHANNELS:,} channels can be denoised together, and the image has "
                f"{layout.channels:,}; check the axes, bin or crop the channels, or do not couple them"
            )
        sample, given = sample_channels(self.source, layout, self._poll(), patchy), None
        if self.given[0][0] is not None:
            given = [
                each if isinstance(each, Noise) else Noise(each or 0)
                for group in self.given
                for each in group
            ]
            sample = sample.of(
                np.array([bool(given[k].sigma or given[k].gain) for k in sample.channels], bool)
            )
        return one_scene(sample, layout.spacing, given, self._poll(), certain, self._parts)

    def _basis(self, certain: bool, patchy: bool = False) -> tuple[Basis, dict[int, Member]] | None:
        """Find the principal components, and each member channel's noise by its number; or None."""
        if not (found := self._analysis(certain, patchy)):
            return None
        request = Request(*self.request[:2], False)
        basis, members = built(found, self._together, request, self._poll(), self.workers)
        given = [each for group in self.given for each in group]
        told = {k: members[k]._replace(noise=each) for k in members if isinstance(each := given[k], Noise)}
        return basis, members | told

    def _of_basis(self, basis: Basis, members: list[Member | None]) -> Setting:
        """Make the setting that records the noise of some channels of a basis.

        Its parameters are the first component's, so that it also works without the basis.
        """
        noise, model = tuple(each.noise if each else Noise(0) for each in members), basis.settings[0]
        levels = tuple(each.dim_level if each else None for each in members)
        if isinstance(model.model, Fitted):
            model = dataclasses.replace(model, time=1, reference=math.hypot(noise[0].sigma, noise[0].gain))
        defects = tuple(map(_hot_pixels, noise)) if self.request.remove_hot_pixels else ()
        return dataclasses.replace(
            model, noise=noise, profiles=(), defects=defects, one_filter=len(noise) > 1, dim_levels=levels
        )


def _hot_pixels(noise: Noise) -> Defects:
    """Derive the threshold for hot pixels from the noise. It lies above the height of a few photons."""
    limit = OUTLIER_DEVIATIONS * max(noise.sigma, noise.gain)
    return Defects(None, limit or None, OUTLIER_DEVIATIONS**2 * noise.gain, noise.offset)
