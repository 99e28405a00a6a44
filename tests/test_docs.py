"""The manual's examples run, and its links and tables are right."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

import napari_tensordiff as td
from napari_tensordiff.cli.parser import parse
from napari_tensordiff.models import MODELS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^):]+)\)", text(page))):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_commands_have_valid_flags():
    commands = re.findall(r"(?:^|\| `)tensordiff (\w+ [^`\n]*)", "".join(map(text, PAGES)), re.MULTILINE)
    assert len(commands) > 20
    for command in commands:
        parse(shlex.split(command, comments=True))


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name})" not in text(PAGES[0])] == []


def test_the_citation_has_this_version():
    version = tomllib.loads(text(ROOT / "pyproject.toml"))["project"]["version"]
    assert f"\nversion: {version}\n" in text(ROOT / "CITATION.cff")


def test_every_model_and_public_name_is_documented():
    methods, reference = text(ROOT / "docs" / "methods.md"), text(ROOT / "docs" / "api.md")
    for name, model in MODELS.items():
        parameters = ", ".join(field.name for field in model.settings())
        assert f"| `{name}` | `{model.__name__}({parameters})` |" in methods
    for name in td.__all__:
        assert re.search(rf"`{name}\b", reference + methods), name
