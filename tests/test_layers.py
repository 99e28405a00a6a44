"""Imports point down the layers of docs/architecture.md, and never go round in a circle."""

import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import napari_tensordiff as td

LAYERS = "widgets cli tasks calibration applications runs backend io solver models kernels regions".split()  # noqa: SIM905

ROOT = Path(td.__file__).parent
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(module):
    """The modules that one names anywhere, also within a function or for the type checker alone."""
    package = module if FILES[module].stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{a.name}" if f"{base}.{a.name}" in FILES else base for a in node.names)


def layer(module):
    return [*module.split("."), ""][1] if module in FILES else ""


def test_imports_point_down():
    assert {path.name for path in ROOT.iterdir() if (path / "__init__.py").exists()} <= set(LAYERS)
    upward = [
        (module, target)
        for module in FILES
        for target in imports(module)
        if {layer(module), layer(target)} <= set(LAYERS)
        and LAYERS.index(layer(target)) < LAYERS.index(layer(module))
    ]
    assert not upward


def test_no_imports_form_a_circle():
    graph = {module: set(imports(module)) & set(FILES) for module in FILES}
    assert sorted(graphlib.TopologicalSorter(graph).static_order()) == sorted(FILES)


def test_only_the_widgets_need_a_screen_and_nothing_needs_unix():
    for module in FILES:
        forbidden = {"fcntl", "resource"} | (
            {"napari", "magicgui", "qtpy"} if layer(module) != "widgets" else set()
        )
        assert not {target.split(".")[0] for target in imports(module)} & forbidden, module
