"""The Denoise widget, and its variants for one model each."""

from .widget import BeltramiDenoise, Denoise, TensorTVDenoise, TraceDenoise

__all__ = ["BeltramiDenoise", "Denoise", "TensorTVDenoise", "TraceDenoise"]
