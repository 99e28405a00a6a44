"""Parse a recipe's JSON, in any encoding that a text editor may have saved it in."""

import json
from typing import Any

#: The largest recipe file. It has room for about 40,000 channels that are denoised apart.
MAX_BYTES = 64 << 20


def parse_json(text: str | bytes) -> Any:
    """Parse JSON in UTF-8, -16 or -32, with or without a byte-order mark."""
    if len(text) > MAX_BYTES:
        raise ValueError(f"a recipe is a JSON file of at most {MAX_BYTES >> 20} MB, and this is larger")
    try:
        if isinstance(text, bytes):
            text = text.decode(json.detect_encoding(text))
        return json.loads(text.lstrip("\ufeff").rstrip("\x1a\0"), object_pairs_hook=_unique)
    except UnicodeDecodeError:
        raise ValueError("not a recipe: it is not Unicode text; save it as UTF-8 JSON") from None
    except json.JSONDecodeError as error:
        raise ValueError(
            f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}"
        ) from None
    except RecursionError:
        raise ValueError("not a recipe: it is nested too deeply") from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values:
            raise ValueError(f"the entry {key!r} stands twice; remove one")
        values[key] = value
    return values
