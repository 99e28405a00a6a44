"""Structure-tensor PDE denoising for microscopy and medical images.

Names are imported on first use, so that importing the package does not wait for Numba or Dask.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .calibration.noise import Noise
    from .calibration.recipe import Recipe
    from .io import Image, open_image
    from .models import AnnealedLog, GeneralizedBeltrami, TensorLog, TensorTV, TracePDE
    from .tasks.denoise import calibrate, denoise
    from .tasks.diffuse import diffuse
    from .tasks.measure import energy, structure_tensor

_HOMES = {
    "calibration.noise": ["Noise"],
    "calibration.recipe": ["Recipe"],
    "io": ["Image", "open_image"],
    "models": ["AnnealedLog", "GeneralizedBeltrami", "TensorLog", "TensorTV", "TracePDE"],
    "tasks.denoise": ["calibrate", "denoise"],
    "tasks.diffuse": ["diffuse"],
    "tasks.measure": ["energy", "structure_tensor"],
}

__all__ = [
    "AnnealedLog",
    "GeneralizedBeltrami",
    "Image",
    "Noise",
    "Recipe",
    "TensorLog",
    "TensorTV",
    "TracePDE",
    "calibrate",
    "denoise",
    "diffuse",
    "energy",
    "open_image",
    "structure_tensor",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("napari-tensordiff")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
