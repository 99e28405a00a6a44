"""The Denoise folder widget."""

from .widget import DenoiseFolder

__all__ = ["DenoiseFolder"]
