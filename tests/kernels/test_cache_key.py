"""A cache folder may be shared by machines with different processors."""

import re
from pathlib import Path

import napari_tensordiff as td
from napari_tensordiff.kernels import compile, simd


def entry_name():
    """Numba names a cache entry after its function."""
    return compile.cached(lambda on_disk: lambda function: function.__qualname__, lambda x: x)


def test_each_vector_width_has_its_own_entry(monkeypatch):
    names = []
    for lanes in 8, 16, 8:
        monkeypatch.setattr(simd, "LANES", lanes)
        names.append(entry_name())
    assert names[0] == names[2] != names[1]


def test_each_processor_has_its_own_entry(monkeypatch):
    here = entry_name()
    monkeypatch.setattr(compile, "_processor", lambda: "another")
    assert entry_name() != here


def test_nothing_is_cached_behind_the_back_of_the_key():
    sources = "".join(path.read_text(encoding="utf-8") for path in Path(td.__file__).parent.rglob("*.py"))
    assert set(re.findall(r"(?:jit|cfunc|vectorize)\([^)]*\bcache=(\w+)", sources)) == {"on_disk"}
