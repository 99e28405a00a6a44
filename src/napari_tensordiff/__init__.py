"""Structure-tensor PDE denoising for microscopy and medical images.

The public names are listed in __init__.pyi. They are imported on first use, so that importing the package
does not wait for Numba or Dask.
"""

from typing import Any

import lazy_loader

_import, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("napari-tensordiff")
    return _import(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
