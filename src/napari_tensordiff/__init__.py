"""Structure-tensor PDE denoising for microscopy and medical images.

Names are imported on first use, so that importing the package does not wait for Numba or Dask.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .calibration.noise import Noise
    from .calibration.recipe import Recipe
    from .io import Image, open_image
    from .models import (
        AnnealedLog,
        Astrom,
        ClassicBeltrami,
        CoherenceEnhancing,
        EdgeEnhancing,
        Functional,
        GeneralizedBeltrami,
        PeronaMalik,
        TensorLog,
        TensorTV,
        TotalVariation,
        TracePDE,
    )
    from .tasks.compare import compare
    from .tasks.denoise import calibrate, denoise
    from .tasks.diffuse import diffuse
    from .tasks.flow import smooth_along, visualize_flow
    from .tasks.inpaint import inpaint
    from .tasks.magnify import magnify
    from .tasks.measure import energy, structure_tensor
    from .tasks.process import process
    from .tasks.samples import sample

_HOMES = {
    "calibration.noise": ["Noise"],
    "calibration.recipe": ["Recipe"],
    "io": ["Image", "open_image"],
    "models": [
        "AnnealedLog",
        "Astrom",
        "ClassicBeltrami",
        "CoherenceEnhancing",
        "EdgeEnhancing",
        "Functional",
        "GeneralizedBeltrami",
        "PeronaMalik",
        "TensorLog",
        "TensorTV",
        "TotalVariation",
        "TracePDE",
    ],
    "tasks.compare": ["compare"],
    "tasks.denoise": ["calibrate", "denoise"],
    "tasks.diffuse": ["diffuse"],
    "tasks.flow": ["smooth_along", "visualize_flow"],
    "tasks.inpaint": ["inpaint"],
    "tasks.magnify": ["magnify"],
    "tasks.measure": ["energy", "structure_tensor"],
    "tasks.process": ["process"],
    "tasks.samples": ["sample"],
}

__all__ = [
    "AnnealedLog",
    "Astrom",
    "ClassicBeltrami",
    "CoherenceEnhancing",
    "EdgeEnhancing",
    "Functional",
    "GeneralizedBeltrami",
    "Image",
    "Noise",
    "PeronaMalik",
    "Recipe",
    "TensorLog",
    "TensorTV",
    "TotalVariation",
    "TracePDE",
    "calibrate",
    "compare",
    "denoise",
    "diffuse",
    "energy",
    "inpaint",
    "magnify",
    "open_image",
    "process",
    "sample",
    "smooth_along",
    "structure_tensor",
    "visualize_flow",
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
