"""The look that all figures share: a journal's page width, and colours that the colour-blind can part."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from hwif.arrays import Real
from twin.studies.parameters import Parameters

WIDTH_IN = 7.16
STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.labelsize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.8,
    "lines.markeredgewidth": 0.8,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,
}
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
DASHES = ("-", "--", ":", "-.")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
ARCHITECTURES = {
    "fda": ("Fully digital", COLOURS[6]),
    "fcps": ("FCPS", COLOURS[0]),
    "pcm": ("PCM", COLOURS[1]),
    "pcps": ("Partial shifters", COLOURS[2]),
}
METHODS = {
    "proposed": "Proposed",
    "trace": "Trace baseline (reconstructed)",
    "snr": "SNR baseline (reconstructed)",
}
RATE = "Rate (bit/s/Hz)"


def sheet(parameters: Parameters, columns: int, row_in: float = 1.9, **sharing: Any) -> tuple[Figure, Any]:
    """A row of axes for each variant, under its name."""
    rows = len(parameters.variants)
    figure = Figure(figsize=(WIDTH_IN, 0.75 + row_in * rows), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **sharing)
    for name, axes in zip(parameters.variants, grid, strict=True):
        axes[0].annotate(
            caption(parameters, name),
            (0, 0.5),
            (-5, 0),
            xycoords=axes[0].yaxis.label,
            textcoords="offset points",
            rotation=90,
            ha="right",
            va="center",
            fontsize=8,
            fontweight="bold",
        )
    return figure, grid


def caption(parameters: Parameters, name: str) -> str:
    target = f"{parameters.real.rcs_dbsm:g} dBsm".replace("-", "−")
    target = rf"$|\beta|$ = {parameters.paper.reflectivity:g}" if name.startswith("paper") else target
    noise = "antenna" if name.endswith("fair") else "chain"
    noise = "mixed" if noise == "chain" and parameters.node.antenna_noise_dbm is not None else noise
    return f"{name}: {target}, {noise} noise"


def stroke(index: int) -> dict[str, Any]:
    return {"linestyle": DASHES[index % len(DASHES)], "marker": MARKERS[index % len(MARKERS)]}


def curve_look(architecture: str, index: int) -> dict[str, Any]:
    """A digital array's markers are large and hollow, since the FCPS curve often lies on top of it."""
    hollow = {"markerfacecolor": "none", "markersize": 5.2} if architecture == "fda" else {"markersize": 3}
    return {"color": ARCHITECTURES[architecture][1]} | stroke(index) | hollow


def key(label: str, **look: Any) -> Line2D:
    look.setdefault("color", "0.35")
    return Line2D([], [], label=label, **look)


def architecture_keys(names: Iterable[str]) -> list[Line2D]:
    return [key(ARCHITECTURES[name][0], color=ARCHITECTURES[name][1], linewidth=2.5) for name in names]


def legend(figure: Figure, keys: Sequence[Line2D], columns: int = 6) -> None:
    figure.legend(
        handles=keys, loc="outside upper center", ncols=columns, handlelength=2.6, columnspacing=1.5
    )


def finite(values: Real) -> Real:
    return np.where(np.isfinite(values), values, np.nan)


def finish(axes: Axes, x_label: str, y_label: str, logarithmic: str = "") -> None:
    """`logarithmic` names the axes that are, where they have anything to show."""
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(True)
    axes.set_axisbelow(True)
    for name in logarithmic:
        low, high = getattr(axes.dataLim, f"interval{name}")
        if not 0 < low <= high < np.inf:
            continue
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        axis.set_minor_formatter(NullFormatter())
        if high > 1e4 * low:
            axis.set_minor_locator(NullLocator())
        # Decades alone would leave a short axis with one label or none. Small numbers need more room.
        crowded = name == "x" and low < 0.3
        if high < (12 if crowded else 300) * low:
            steps = (1, 3) if crowded or (high > 30 * low and low < 0.3) else (1, 2, 5)
            axis.set_major_locator(LogLocator(subs=steps) if high > 4 * low else MaxNLocator(4))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
