"""Each study's figure, as PNG and PDF. No window system is used, and no global setting is changed."""

import io
from collections.abc import Callable, Mapping
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from twin.studies.figures import bandwidth, curves, maps
from twin.studies.figures.style import STYLE
from twin.studies.tables import Tables

_DRAWERS: dict[str, Callable[[Any, Tables], Figure]] = {
    "distance": curves.distance,
    "power": curves.power,
    "beams": maps.beams,
    "coverage": maps.coverage,
    "pareto": curves.pareto,
    "pareto-si": curves.pareto_si,
    "pareto-chains": curves.pareto_chains,
    "bandwidth": bandwidth.bandwidth,
    "sweep": curves.sweep,
}


def draw(name: str, parameters: Any, tables: Tables, counts: Mapping[str, int]) -> dict[str, bytes]:
    """The files' contents, by suffix."""
    pictures = {}
    with matplotlib.style.context(["default", STYLE]):
        figure = _DRAWERS[name](parameters, tables)
        if failed := counts.get("failed"):
            figure.supxlabel(f"{failed} of {sum(counts.values())} failed: see {name}.json", color="#b00020")
        # Without a date, the same results give the same bytes.
        for kind, about in (("png", None), ("pdf", {"CreationDate": None})):
            figure.savefig(content := io.BytesIO(), format=kind, metadata=about)
            pictures[f".{kind}"] = content.getvalue()
    return pictures
