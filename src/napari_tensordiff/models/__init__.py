"""The equations, as small frozen dataclasses. Importing a named one adds it to `MODELS`."""

from .annealed import AnnealedLog
from .astrom import Astrom
from .base import MODELS, Model
from .classic import ClassicBeltrami, CoherenceEnhancing, EdgeEnhancing, PeronaMalik, TotalVariation
from .custom import Functional
from .fitted import Fitted
from .trace import TracePDE
from .variational import GeneralizedBeltrami, TensorLog, TensorTV

__all__ = [
    "MODELS",
    "AnnealedLog",
    "Astrom",
    "ClassicBeltrami",
    "CoherenceEnhancing",
    "EdgeEnhancing",
    "Fitted",
    "Functional",
    "GeneralizedBeltrami",
    "Model",
    "PeronaMalik",
    "TensorLog",
    "TensorTV",
    "TotalVariation",
    "TracePDE",
]
