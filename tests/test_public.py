"""The promised surface, and what importing it loads."""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import napari_tensordiff as td
from napari_tensordiff import symbolic
from napari_tensordiff.cli.parser import build_parsers
from napari_tensordiff.models import MODELS


def signature(function):
    """Names, kinds and defaults, without the annotations."""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def surface():
    lines = [f"{name}{signature(getattr(td, name))}" for name in td.__all__]
    for name in "to_dict", "from_dict", "to_json", "from_json", "save", "load", "channel_notes":
        lines.append(f"Recipe.{name}{signature(getattr(td.Recipe, name))}")
    lines += [f"symbolic.{name}{signature(getattr(symbolic, name))}" for name in symbolic.__all__[:3]]
    lines += [f"method {name}" for name in sorted(["fitted", *MODELS])]
    for name, command in build_parsers()[1].items():
        words = [word for action in command._actions for word in action.option_strings or [action.dest]]
        lines.append(f"tensordiff {name} {' '.join(words)}")
    return lines


def test_names_signatures_and_flags_are_as_promised():
    """A release may add to public.txt. It may not take anything away or change its meaning."""
    assert surface() == (Path(__file__).parent / "public.txt").read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize(
    ("script", "unwanted"),
    [
        ("import napari_tensordiff", "numpy numba dask"),
        ("from napari_tensordiff.cli.parser import build_parsers as b; b()", "numba dask scipy zarr"),
        ("import napari_tensordiff as td; td.process, td.denoise, td.inpaint", "napari qtpy matplotlib"),
    ],
)
def test_heavy_imports_wait(script, unwanted):
    loaded = subprocess.check_output(
        [sys.executable, "-c", script + "; import sys; print(*sys.modules)"], text=True
    )
    assert "napari_tensordiff" in loaded.split()
    assert not set(unwanted.split()) & set(loaded.split())
