"""The figures that are made of maps."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from hwif.arrays import Real
from twin.studies.beams import BeamsParameters
from twin.studies.coverage import CoverageParameters
from twin.studies.figures.style import ARCHITECTURES, finish, key, legend, sheet
from twin.studies.tables import Tables, column, where
from twin.studies.tasks import Row

_FLOOR_DB = -30
_TARGET: dict[str, Any] = {"marker": "D", "color": "#ff7f0e", "markeredgecolor": "black", "linestyle": "none"}
_UE: dict[str, Any] = {"marker": "o", "color": "white", "markeredgecolor": "black", "linestyle": "none"}
_EDGE = "#e6194b"
_CONTOUR: dict[str, Any] = {"colors": _EDGE, "linewidths": 1.0, "linestyles": "solid"}
_ANGLES = {"phi_deg": r"Azimuth $\varphi$ (°)", "theta_deg": r"Elevation $\theta$ (°)"}


def _mesh(axes: Axes, cells: list[Row], angle: str, values: Real, **look: Any) -> tuple[Any, list[Real]]:
    """Range runs upwards. Returns the image, and its angles, ranges and values."""
    angles, across = np.unique(column(cells, angle), return_inverse=True)
    ranges_m, up = np.unique(column(cells, "range_m"), return_inverse=True)
    laid = np.full((len(ranges_m), len(angles)), np.nan)
    laid[up, across] = values
    return axes.pcolormesh(angles, ranges_m, laid, rasterized=True, **look), [angles, ranges_m, laid]


def beams(parameters: BeamsParameters, tables: Tables) -> Figure:
    study, image = parameters.study, None
    panels = list(product((("azimuth", "phi_deg"), ("elevation", "theta_deg")), ("near", "far")))
    figure, grid = sheet(parameters, len(panels), sharey=True)
    for variant, row in zip(parameters.variants, grid, strict=True):
        for axes, ((cut, angle), field) in zip(row, panels, strict=True):
            range_m, theta, phi = getattr(study, field)
            if cells := where(tables["-map"], variant=variant, field=field, cut=cut):
                gains = column(cells, "two_way_gain_db")
                image = _mesh(axes, cells, angle, gains, norm=Normalize(_FLOOR_DB, 0), cmap="viridis")[0]
            axes.plot(phi if cut == "azimuth" else theta, range_m, **_TARGET)
            finish(axes, _ANGLES[angle], "Range (m)" if axes is row[0] else "", "y")
            axes.set_ylim(study.range_m)
            if cut == "azimuth":
                axes.set_xticks(range(0, 181, 45))
            if variant == parameters.variants[0]:
                axes.set_title(f"{ARCHITECTURES[study.architecture][0]}, target at {range_m:g} m")
    if image is not None:
        figure.colorbar(
            image, ax=grid, label="Two-way gain (dB)", extend="min", aspect=15 * len(grid), pad=0.02
        )
    legend(figure, [key("Target", **_TARGET)])
    return figure


def coverage(parameters: CoverageParameters, tables: Tables) -> Figure:
    study = parameters.study
    panels = list(product(("held", "aimed"), study.architectures))
    figure, grid = sheet(parameters, len(panels), 2.0, sharey="row")
    for variant, row in zip(parameters.each_variant(), grid, strict=True):
        found = column(where(tables["-map"], variant=variant.name), "peb_m")
        found = found[np.isfinite(found)] if np.isfinite(found).any() else np.ones(1)
        low, high = found.min(), max(float(np.quantile(found, 0.98)), 10 * found.min())
        image = None
        for axes, (kind, architecture) in zip(row, panels, strict=True):
            chosen = {"variant": variant.name, "architecture": architecture, "beams": kind}
            if cells := [cell for cell in where(tables["-map"], **chosen) if cell["range_m"] is not None]:
                values = column(cells, "peb_m").clip(max=10 * high)
                image, laid = _mesh(axes, cells, "phi_deg", values, norm=LogNorm(low, high), cmap="viridis_r")
                if (values < variant.max_peb_m).any() and (values > variant.max_peb_m).any():
                    axes.contour(*laid[:2], np.log(laid[2]), [np.log(variant.max_peb_m)], **_CONTOUR)
            for (range_m, _, phi), look in (
                ((study.target, _TARGET), (study.ue, _UE)) if kind == "held" else ()
            ):
                axes.plot(phi, range_m, **look)
            finish(axes, _ANGLES["phi_deg"], "Range (m)" if axes is row[0] else "")
            axes.set(xlim=variant.phi_deg, ylim=variant.range_m, xticks=np.linspace(*variant.phi_deg, 5))
            share = where(tables[""], **chosen)[0]["share"]
            axes.set_title(f"{ARCHITECTURES[architecture][0]}, {kind}: {share:.0%}")
        if image is not None:
            figure.colorbar(image, ax=row, label="PEB (m)", extend="max", pad=0.02)
    limit = key("PEB limit; titles give the share of the area inside it", color=_EDGE)
    legend(figure, [key("Target", **_TARGET), key("UE", **_UE), limit])
    return figure
