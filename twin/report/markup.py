"""HTML in which a string is text unless it was made here."""

import html
from collections.abc import Iterable

from hwif.text import printable


class Markup(str):
    """What `tag` has made, and so is not escaped again."""


def tag(name: str, /, *content: str | Iterable[str], **attributes: object) -> Markup:
    """An element. In an attribute's name `_` stands for `-`, and a last one is dropped, as in `class_`."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_escaped(str(value))}"' for key, value in attributes.items()
    )
    parts = (part for item in content for part in ([item] if isinstance(item, str) else item))
    inner = "".join(part if isinstance(part, Markup) else _escaped(part) for part in parts)
    return Markup(f"<{name}{pairs}/>" if name == "meta" else f"<{name}{pairs}>{inner}</{name}>")


def _escaped(text: str) -> str:
    return html.escape(printable(text))
