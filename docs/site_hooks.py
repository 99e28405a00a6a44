"""A hook of MkDocs that fills reference.md with an entry for each public name."""

import ast
from pathlib import Path

PUBLIC_NAMES = Path(__file__).parents[1] / "src" / "napari_tensordiff" / "__init__.pyi"


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "reference.md":
        return markdown
    imports = ast.walk(ast.parse(PUBLIC_NAMES.read_text(encoding="utf-8")))
    names = [node.name for node in imports if isinstance(node, ast.alias)]
    functions_first = sorted(names, key=lambda name: (name[0].isupper(), name))
    return markdown + "".join(f"\n::: napari_tensordiff.{name}\n" for name in [*functions_first, "symbolic"])
