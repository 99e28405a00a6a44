"""The equations, as small frozen dataclasses."""

from .annealed import AnnealedLog
from .base import MODELS, Model
from .trace import TracePDE
from .variational import GeneralizedBeltrami, TensorLog, TensorTV

__all__ = ["MODELS", "AnnealedLog", "GeneralizedBeltrami", "Model", "TensorLog", "TensorTV", "TracePDE"]
