"""What every model has in common."""

import dataclasses
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations_with_replacement
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..kernels.pde.formula import Formula
from .hints import Hints

#: The models that have a name.
MODELS: dict[str, type[Model]] = {}

MAX_RHO = 50.0


def parameter(
    default: Any, help: str, *, low: float = 0, high: float = math.inf, choices: tuple[str, ...] = ()
) -> Any:
    """A field that users set. `help` says what it does to the picture; widgets show it."""
    return dataclasses.field(
        default=default, metadata={"help": help, "low": low, "high": high, "choices": choices}
    )


def rho_parameter(default: float) -> Any:
    help = (
        "Neighbourhood that decides the direction, in pixels. Larger joins up faint lines and rounds corners."
    )
    return parameter(default, help, high=MAX_RHO)


def contrast_parameter() -> Any:
    return parameter(
        None, "Changes per pixel above this count as edges. Larger blurs more of the faint ones."
    )


def checked_number(name: str, value: Any, low: float = 0, high: float = math.inf) -> float:
    """`value` as a finite float within the bounds, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not (math.isfinite(number) and low <= number <= high):
        bounds = (
            f" from {low:g} to {high:g}" if high < math.inf else f" of at least {low:g}" * (low > -math.inf)
        )
        raise ValueError(f"{name} must be a finite number{bounds}, not {value}")
    return number


#: Arguments, largest first, at which a user's function is searched for its largest value.
PROBES = np.r_[np.logspace(6, -3, 19), 0]


def spectra(values: np.ndarray) -> list[tuple[float, ...]]:
    """All spectra of two and of three eigenvalues that falling values make."""
    return [spectrum for ndim in (2, 3) for spectrum in combinations_with_replacement(values, ndim)]


def largest_weight(name: str, function: Formula, arguments: Iterable[tuple[Any, ...]]) -> float:
    """The largest value of a user's function, which must be finite and never negative."""
    with np.errstate(all="ignore"):
        values = []
        for each in arguments:
            with suppress(IndexError):  # it may be written for three eigenvalues only
                values.append(float(function(*each)))
    if not (values and np.isfinite(values).all() and min(values) >= 0 and max(values) > 0):
        raise ValueError(
            f"{name} must be finite and not negative, also where the image is flat; add a small ε"
        )
    return max(values)


class Phase(NamedTuple):
    """A part of a run with its own scales. Most models have a single phase."""

    share: float = 1.0  #: of the time
    contrast: float = 1.0  #: times the model's
    rho: float = 1.0  #: times the model's
    blur: float = 0.0  #: variance, in pixels², of the blur before the gradient is taken; negative sharpens
    outer: float = 1.0  #: width of the second convolution, times the model's


@dataclass(frozen=True)
class Model(Hints):
    """A diffusion equation: how the structure tensor's eigenvalues become diffusivities.

    A subclass gives `weight`, and `potential` if the equation descends an energy. Both see eigenvalues in
    units of the squared contrast, which is the field named by `intensity`.
    """

    name: ClassVar[str]  #: as given to `method`
    title: ClassVar[str]
    intensity: ClassVar[str]
    #: The true diffusivity is weight / contrast**degree.
    degree: ClassVar[int] = 0
    #: The name of the solver's scheme.
    form: ClassVar[str] = "divergence"
    #: Width of the second convolution, around the diffusion tensor, as a multiple of `rho`.
    outer_rho: ClassVar[float] = 1.0
    #: No weight is larger. The time step follows from it.
    bound: ClassVar[float] = 1.0
    #: Whether its paper fixes the contrast and the treatment of colour, so that only the time is chosen.
    prescribed: ClassVar[bool] = False

    rho: float = rho_parameter(1.0)

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            MODELS[cls.name] = cls

    def __post_init__(self) -> None:
        for field in self.settings():
            value, rules = getattr(self, field.name), field.metadata
            if rules["choices"]:
                if value not in rules["choices"]:
                    raise ValueError(f"{field.name} must be one of {rules['choices']}, not {value!r}")
            elif value is not None or field.default is not None:
                object.__setattr__(
                    self, field.name, checked_number(field.name, value, rules["low"], rules["high"])
                )
        if getattr(self, self.intensity) == 0:
            raise ValueError(f"{self.intensity} must be above 0; None sets it from the noise")

    @classmethod
    def settings(cls) -> list[dataclasses.Field[Any]]:
        """The fields made by `parameter`."""
        return [field for field in dataclasses.fields(cls) if "help" in field.metadata]

    @staticmethod
    def weight(*arguments: Any, **named: Any) -> Any:
        """`weight(value, spectrum, *constants)`; see `kernels.formula`."""
        raise NotImplementedError

    def constants(self) -> tuple[float, ...]:
        """The further arguments of `weight`."""
        return ()

    def potential(self, spectrum: np.ndarray) -> np.ndarray:
        """ψ, such that weight = 2 ∂ψ/∂λ. The eigenvalues lie along the first axis."""
        raise ValueError(
            f"model {type(self).__name__} descends no energy; use one that does, such as TensorTV"
        )

    def phases(self) -> tuple[Phase, ...]:
        return (Phase(),)

    def fitted(self, ndim: int, colour: bool) -> Self:
        """The variant that suits this kind of image, for a model that has several."""
        return self

    @property
    def formula(self) -> Formula:
        """`weight`, unless the model makes one from the user's functions."""
        return self.weight

    def samples(self) -> list[str]:
        """A user's formula on a grid of spectra, or nothing for one of ours.

        They show that it was edited, which the name of an imported function does not.
        """
        formula = self.formula
        if not formula.__closure__ and formula.__module__.startswith(f"{__package__}."):
            return []
        values = []
        for spectrum in spectra(PROBES[::3]):
            with np.errstate(all="ignore"), suppress(ArithmeticError, IndexError, ValueError):
                values += [f"{formula(value, spectrum, *self.constants()):.5g}" for value in spectrum]
        return values

    @property
    def scale(self) -> float:
        """The contrast. Left open, it is one grey level, as suits the papers' images of 0 to 255."""
        return getattr(self, self.intensity) or 1.0

    def with_scale(self, contrast: float) -> Self:
        changes: dict[str, Any] = {self.intensity: contrast}
        return dataclasses.replace(self, **changes)
