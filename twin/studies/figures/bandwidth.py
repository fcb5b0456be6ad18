"""The figure of the study `bandwidth`: measured curves, with the closed forms beside them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from twin.studies.bandwidth import BandwidthParameters
from twin.studies.figures.style import (
    RATE,
    WIDTH_IN,
    architecture_keys,
    caption,
    curve_look,
    finish,
    finite,
    key,
    legend,
)
from twin.studies.tables import Tables, column, grouped, where
from twin.studies.tasks import Row

_FORMULA: dict[str, Any] = {"linestyle": ":", "linewidth": 1.0}
_MARKS: dict[str, Any] = {"linestyle": "none"}
# The delay bound is drawn only while it is within this factor of the curve, or it would flatten the curve.
_HEADROOM = 4
# Smaller losses, in bit/s/Hz, would fill most of a logarithmic axis and matter to nobody.
_LEAST_LOSS = 1e-6


def bandwidth(parameters: BandwidthParameters, tables: Tables) -> Figure:
    """A row for each variant's sensing, then one for the downlink, which is the same in all."""
    variants = parameters.variants
    figure = Figure(figsize=(WIDTH_IN, 0.75 + 2.1 * (len(variants) + 1)), layout="constrained")
    *rows, downlink = figure.subplots(len(variants) + 1, 3, sharex=True)
    for variant, row in zip(variants, rows, strict=True):
        for crossover in where(tables["-crossover"], variant=variant):
            curve = where(tables[""], variant=variant, architecture=crossover["architecture"])
            _sensing(curve, crossover, *row)
        for axes, label in zip(row, ("Range bound (mm)", "PEB (mm)", "RMSE (mm)"), strict=True):
            finish(axes, "", label, "y")
        row[1].set_title(caption(parameters, variant), fontweight="bold")
    for (architecture,), curve in grouped(where(tables[""], variant=variants[0]), "architecture").items():
        _link(curve, architecture, *downlink)
    titles = ("At the single carrier's SNR", "What squint takes from that", "With the whole band's noise")
    for axes, label, title in zip(downlink, (RATE, "Loss (bit/s/Hz)", RATE), titles, strict=True):
        finish(axes, "Bandwidth (MHz)", label, "y" * (axes is downlink[1]))
        axes.set_title(title)
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(numticks=8))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_locator(NullLocator())
    keys = [
        key("Delay bound; squint's formula", **_FORMULA),
        key("Crossover's formula", linestyle="none", marker="*", markersize=7),
        key("Estimator's bound", linestyle="--", linewidth=0.8),
    ]
    legend(figure, architecture_keys(parameters.study.architectures) + keys, 3)
    return figure


def _sensing(curve: list[Row], crossover: Row, ranging: Axes, peb: Axes, rmse: Axes) -> None:
    look, widths = curve_look(crossover["architecture"], 0), column(curve, "bandwidth_hz") / 1e6
    colour = look["color"]
    bound, delay, mean, low, high = (
        1e3 * finite(column(curve, f"{name}_m"))
        for name in ("range_bound", "delay_bound", "rmse", "rmse_low", "rmse_high")
    )
    ranging.plot(widths, bound, **look)
    ranging.plot(widths, np.where(delay < _HEADROOM * bound, delay, np.nan), color=colour, **_FORMULA)
    if crossover["formula_hz"] is not None:
        ranging.plot(crossover["formula_hz"] / 1e6, bound[0], "*", color=colour, markersize=7)
    peb.plot(widths, 1e3 * finite(column(curve, "peb_m")), **look)
    rmse.plot(widths, 1e3 * finite(column(curve, "bound_m")), "--", color=colour, linewidth=0.8)
    rmse.plot(widths, mean, **look | _MARKS)
    rmse.vlines(widths, low, high, color=colour, linewidth=0.6, alpha=0.6)


def _link(curve: list[Row], architecture: str, rate: Axes, squint: Axes, noisy: Axes) -> None:
    look, widths = curve_look(architecture, 0), column(curve, "bandwidth_hz") / 1e6
    rate.plot(widths, column(curve, "rate_bps_hz"), **look)
    noisy.plot(widths, column(curve, "full_band_rate_bps_hz"), **look)
    for name, style in (("loss", look | _MARKS), ("formula", _FORMULA)):
        losses = column(curve, f"squint_{name}_bps_hz")
        squint.plot(
            widths, np.where(losses > _LEAST_LOSS, losses, np.nan), **style | {"color": look["color"]}
        )
