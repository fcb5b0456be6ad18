"""Colours by role. A thing keeps its role's colour in every panel."""

from collections.abc import Mapping
from string import Template
from typing import TypeAlias

from PySide6.QtGui import QColor, QPalette
from PySide6.QtWidgets import QWidget

from twin.bundled import resource

Theme: TypeAlias = Mapping[str, str]

# Each role's colour in the dark theme and in the light one.
_ROLES = {
    "window": ("#0c1017", "#e8ebf0"),
    "surface": ("#151b26", "#ffffff"),
    "line": ("#2a3445", "#cfd5df"),
    "grid": ("#232b39", "#e9ecf1"),
    "veil": ("rgba(21, 27, 38, 175)", "rgba(255, 255, 255, 185)"),
    "text": ("#e4e9f2", "#1a2230"),
    "muted": ("#97a3b8", "#556176"),
    "faint": ("#5b677c", "#98a1b0"),
    "good": ("#4fd69c", "#0b7f4f"),
    "warn": ("#ffc14d", "#a35f00"),
    "bad": ("#ff6b70", "#c62f35"),
    "radiating": ("#f02b2b", "#d81e1e"),
    "unconfirmed": ("#ffc14d", "#ffc14d"),
    "track": ("#3cc8f0", "#0077b6"),
    "track 2": ("#ff7ac8", "#c2187f"),
    "track 3": ("#e6e65c", "#7a7800"),
    "track 4": ("#8c9eff", "#3140c4"),
    "truth": ("#ffb04a", "#d46a00"),
    "ue": ("#4fd69c", "#0b8f5a"),
    "second": ("#b79cff", "#7a4fd6"),
    "selected": ("#1d5f78", "#9fd0ec"),
    "reference": ("#d977b4", "#d1509f"),
    "reference 2": ("#86a85c", "#6c9a2e"),
    "limit": ("#ff6b70", "#c62f35"),
}
THEMES: Mapping[str, Theme] = {
    name: {role: colours[index] for role, colours in _ROLES.items()}
    for index, name in enumerate(("dark", "light"))
}
COLOUR_MAP = "inferno"
PHASE_MAP = "CET-C1"

_PALETTE = {
    "window": ("Window", "AlternateBase", "ToolTipBase", "HighlightedText"),
    "surface": ("Base", "Button"),
    "text": ("WindowText", "Text", "ButtonText", "ToolTipText"),
    "muted": ("PlaceholderText",),
    "line": ("Light", "Midlight", "Mid", "Dark"),
    "track": ("Highlight",),
}


def palette(theme: Theme) -> QPalette:
    result = QPalette(QColor(theme["surface"]), QColor(theme["window"]))
    for role, parts in _PALETTE.items():
        for part in parts:
            result.setColor(QPalette.ColorRole[part], QColor(theme[role]))
    for part in _PALETTE["text"]:
        result.setColor(QPalette.ColorGroup.Disabled, QPalette.ColorRole[part], QColor(theme["faint"]))
    return result


def style_sheet(theme: Theme) -> str:
    return Template(resource("console.qss").read_text(encoding="utf-8")).substitute(theme)


def set_tone(widget: QWidget, tone: str) -> None:
    """Colour a label as "plain", "good", "warn", "bad" or "stale"."""
    if widget.property("tone") != tone:
        widget.setProperty("tone", tone)
        widget.style().polish(widget)
