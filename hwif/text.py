"""Text from files, peers and users, made safe to show."""

import unicodedata


def printable(text: str) -> str:
    r"""`text` with all that a terminal would obey spelt out, as in \x1b. Newlines and tabs stay."""
    if text.isprintable():
        return text
    return "".join(char if _harmless(char) else char.encode("unicode_escape").decode() for char in text)


def _harmless(char: str) -> bool:
    return char.isprintable() or char in "\n\t" or unicodedata.category(char) == "Zs"
