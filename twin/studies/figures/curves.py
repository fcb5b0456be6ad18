"""The figures that are made of curves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from twin.studies.distance import DistanceParameters
from twin.studies.figures.style import (
    ARCHITECTURES,
    COLOURS,
    METHODS,
    RATE,
    WIDTH_IN,
    architecture_keys,
    caption,
    curve_look,
    finish,
    finite,
    key,
    legend,
    sheet,
    stroke,
)
from twin.studies.pareto import ChainsParameters, MethodsParameters, SiParameters
from twin.studies.power import PowerParameters
from twin.studies.sweep import SweepParameters
from twin.studies.tables import Tables, column, grouped, where
from twin.studies.tasks import Row

_MISSED: dict[str, Any] = {"linestyle": "none", "marker": "x", "markersize": 4.5}
_LIMIT: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "linestyle": "-."}
_POWER_PANELS = (
    ("RMSE (m)", "y"),
    ("PEB (m)", "y"),
    ("RMSE / estimator's bound", "y"),
    (RATE, ""),
    ("Infeasible (%)", ""),
    ("Not located (%)", ""),
)


def distance(parameters: DistanceParameters, tables: Tables) -> Figure:
    study = parameters.study
    figure, grid = sheet(parameters, 3)
    panels = (
        ("peb", "peb_m", "Best PEB (m)"),
        ("peb", "peb_mixed", "Its PEB in the paper's units"),
        ("rate", "rate_bps_hz", "Best rate (bit/s/Hz)"),
    )
    for variant, row in zip(parameters.variants, grid, strict=True):
        for axes, (objective, name, label) in zip(row, panels, strict=True):
            rows = sorted(where(tables[""], variant=variant, objective=objective), key=lambda r: r["range_m"])
            for (architecture, elements), curve in grouped(
                rows, "architecture", "elements_per_chain"
            ).items():
                look = curve_look(architecture, study.elements_per_chain.index(elements))
                axes.plot(column(curve, "range_m"), finite(column(curve, name)), **look)
            finish(axes, "Range (m)", label, "xy" if objective == "peb" else "x")
    sizes = [key(rf"$N_\mathrm{{E}}$ = {n}", **stroke(i)) for i, n in enumerate(study.elements_per_chain)]
    legend(figure, architecture_keys(study.architectures) + sizes)
    return figure


def power(parameters: PowerParameters, tables: Tables) -> Figure:
    study, count = parameters.study, len(parameters.variants)
    figure = Figure(figsize=(WIDTH_IN, 4.6 if count == 1 else 9.2), layout="constrained")
    if count == 1:
        grid = figure.subplots(2, 3).reshape(1, 6)
    else:
        grid = figure.subplots(6, count, sharex=True, height_ratios=(3, 3, 2.2, 3, 1.5, 1.5)).T
    for variant, panels in zip(parameters.each_variant(), grid, strict=True):
        rmse, peb, ratio, rate, infeasible, lost = panels
        curves = grouped(where(tables[""], variant=variant.name), "architecture", "method")
        for index, ((architecture, method), curve) in enumerate(curves.items()):
            look, powers = (
                curve_look(architecture, list(METHODS).index(method)),
                column(curve, "max_power_dbm"),
            )
            # Set a little apart, so that the intervals do not hide each other.
            apart = powers + (index - (len(curves) - 1) / 2) * 0.012 * np.ptp(powers)
            spreads = [(rmse, "rmse", "_m"), (rate, "rate", "_bps_hz")]
            spreads += [(ratio, "rmse_over_bound", "")] * (
                method == "proposed" or "proposed" not in study.methods
            )
            for axes, name, unit in spreads:
                mean, low, high = (column(curve, f"{name}{end}{unit}") for end in ("", "_low", "_high"))
                axes.plot(apart, mean, **look)
                axes.vlines(apart, low, high, color=look["color"], linewidth=0.6, alpha=0.6)
            peb.plot(powers, finite(column(curve, "peb_m")), **look)
            for axes, kinds in ((infeasible, ["infeasible"]), (lost, ["missed", "outliers", "failed"])):
                axes.plot(apart, 100 * sum(column(curve, k) for k in kinds) / column(curve, "trials"), **look)
                axes.set_ylim(-8, 108)
        peb.axhline(variant.max_peb_m, **_LIMIT)
        ratio.axhspan(0.9, 1.1, color="0.88", linewidth=0)
        for axes, (label, scale) in zip(panels, _POWER_PANELS, strict=True):
            named, bottom = count == 1 or variant.name == parameters.variants[0], count == 1 or axes is lost
            finish(axes, "Power limit (dBm)" * bottom, label * named, scale)
            if len(study.powers_dbm) <= 7:
                axes.set_xticks(study.powers_dbm)
        panels[1 if count == 1 else 0].set_title(caption(parameters, variant.name), fontweight="bold")
    keys = [key(METHODS[name], **stroke(list(METHODS).index(name))) for name in study.methods]
    keys += [key("PEB limit", **_LIMIT), key("Within 10% of the bound", color="0.88", linewidth=6)]
    legend(figure, architecture_keys(study.architectures) + keys, 4)
    return figure


def _boundary(axes: Axes, curve: list[Row], look: dict[str, Any]) -> None:
    """The rate-only design may locate nothing, so it is a level that the curve tends to."""
    points = sorted((row for row in curve if row["objective"] != "rate"), key=lambda r: r.get("peb_m", 0))
    sensing, traded = where(points, objective="peb"), [row for row in points if row["objective"] != "peb"]
    kept = [row for row in traded if row["status"] == "ok"]
    axes.plot(finite(column(kept, "peb_m")), column(kept, "rate_bps_hz"), **look)
    missed = where(traded, status="infeasible")
    axes.plot(finite(column(missed, "peb_m")), column(missed, "rate_bps_hz"), color=look["color"], **_MISSED)
    for least_m in column(sensing, "peb_m"):
        # Its rate is whatever the UE happens to get, far below the rest.
        tick: dict[str, Any] = {"marker": "*", "markersize": 6, "clip_on": False, "color": look["color"]}
        axes.plot([least_m], [0], transform=axes.get_xaxis_transform(), zorder=3, **tick)
        axes.dataLim.update_from_data_x(finite(np.array([least_m])), ignore=False)


def _boundary_keys(rows: list[Row]) -> list[Any]:
    missed = [key("PEB limit missed", **_MISSED)] if where(rows, status="infeasible") else []
    return [key("Least PEB, on the axis", linestyle="none", marker="*", markersize=6), *missed]


def pareto(parameters: MethodsParameters, tables: Tables) -> Figure:
    study = parameters.study
    baselines = [name for name in study.methods if name != "proposed"]
    analog = [name for name in study.architectures if name != "fda" or len(study.architectures) == 1]
    panels: list[tuple[str, Row]] = [("Proposed", {"method": "proposed"})] * ("proposed" in study.methods)
    panels += [(ARCHITECTURES[name][0], {"architecture": name}) for name in (analog if baselines else ())]
    figure, grid = sheet(parameters, len(panels))
    for variant, row in zip(parameters.variants, grid, strict=True):
        for axes, (_, chosen) in zip(row, panels, strict=True):
            rows = where(tables[""], variant=variant, **chosen)
            for (architecture, method), curve in grouped(rows, "architecture", "method").items():
                look = curve_look(architecture, index := list(METHODS).index(method))
                _boundary(axes, curve, look | ({"color": COLOURS[1 + index]} if index else {}))
            finish(axes, "PEB (m)", RATE, "x")
    for axes, (title, _) in zip(grid[0], panels, strict=True):
        axes.set_title(title)
    indices = {name: list(METHODS).index(name) for name in baselines}
    keys = [key(METHODS[name], color=COLOURS[1 + index], **stroke(index)) for name, index in indices.items()]
    legend(figure, architecture_keys(study.architectures) + keys + _boundary_keys(tables[""]), 4)
    return figure


def _nth(index: int) -> dict[str, Any]:
    """Each marker is smaller than the last, so that curves which coincide all show."""
    size = max(7 - 1.4 * index, 2.5)
    return {"color": COLOURS[index % len(COLOURS)], "markersize": size, "markerfacecolor": "none"} | stroke(
        index
    )


def pareto_si(parameters: SiParameters, tables: Tables) -> Figure:
    study = parameters.study
    figure, grid = sheet(parameters, len(study.architectures))
    for variant, row in zip(parameters.variants, grid, strict=True):
        for axes, architecture in zip(row, study.architectures, strict=True):
            for index, limit in enumerate(study.si_limits_dbm):
                curve = where(tables[""], variant=variant, architecture=architecture, max_si_dbm=limit)
                _boundary(axes, curve, _nth(index))
            finish(axes, "PEB (m)", RATE, "x")
    for axes, architecture in zip(grid[0], study.architectures, strict=True):
        axes.set_title(ARCHITECTURES[architecture][0])
    keys = [key(rf"$\gamma_\mathrm{{A}} = {x:g}$ dBm", **_nth(i)) for i, x in enumerate(study.si_limits_dbm)]
    keys += _boundary_keys(tables[""])
    legend(figure, keys, len(keys) if len(keys) <= 5 else 4)
    return figure


def pareto_chains(parameters: ChainsParameters, tables: Tables) -> Figure:
    study, node = parameters.study, parameters.node
    panels = [(architecture, side) for architecture in study.architectures for side in ("tx", "rx")]
    counts = sorted({*study.tx_chains, *study.rx_chains})
    figure, grid = sheet(parameters, len(panels), sharey="row")
    for variant, row in zip(parameters.variants, grid, strict=True):
        for axes, (architecture, side) in zip(row, panels, strict=True):
            for count in getattr(study, f"{side}_chains"):
                chains = {"tx_chains": node.tx_chains, "rx_chains": node.rx_chains, f"{side}_chains": count}
                curve = where(tables[""], variant=variant, architecture=architecture, **chains)
                _boundary(axes, curve, _nth(counts.index(count)) | {"markersize": 4})
            finish(axes, "PEB (m)", RATE if axes is row[0] else "", "x")
    for axes, (architecture, side) in zip(grid[0], panels, strict=True):
        axes.set_title(f"{ARCHITECTURES[architecture][0]}, by {side.upper()} chains")
    keys = [key(f"{count} chains", **_nth(index) | {"markersize": 4}) for index, count in enumerate(counts)]
    legend(figure, keys + _boundary_keys(tables[""]))
    return figure


def sweep(parameters: SweepParameters, tables: Tables) -> Figure:
    study, means = parameters.study, tables[""]
    values = [row["value"] for row in means]
    numeric = all(isinstance(value, int | float) for value in values)
    places = np.array(values, float) if numeric else np.arange(len(values), dtype=float)
    order, columns = np.argsort(places), min(len(study.plot), 2)
    rows = -(-len(study.plot) // columns)
    figure = Figure(figsize=(WIDTH_IN, 0.5 + 2.1 * rows), layout="constrained")
    dots: dict[str, Any] = {"linestyle": "none", "marker": "o", "markersize": 3, "color": "0.55"}
    for index, name in enumerate(study.plot):
        axes = figure.add_subplot(rows, columns, index + 1)
        for place, value in zip(places, values, strict=True):
            runs = column(where(tables["-runs"], value=value), name)
            axes.plot(np.full(len(runs), place), runs, **dots)
            if absent := int(np.isnan(runs).sum()):
                axes.dataLim.update_from_data_x(np.array([place]), ignore=False)
                along = axes.get_xaxis_transform()
                axes.text(place, 0.03, f"{absent} without", transform=along, ha="center", fontsize=7)
        line = "-" if numeric else "none"
        axes.plot(places[order], column(means, name)[order], color=COLOURS[0], marker="s", linestyle=line)
        wide = numeric and 0 < 20 * places.min() < places.max()
        finish(axes, study.key, name, "x" if wide else "")
        if not numeric:
            axes.set_xticks(places, [str(value)[-24:].replace("$", r"\$") for value in values])
            axes.set_xlim(-0.5, len(places) - 0.5)
    legend(figure, [key("Mean", color=COLOURS[0], marker="s"), key("Each seed", **dots)])
    return figure
