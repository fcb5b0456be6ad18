"""A report's view from above: the node, the room, and where everything went."""

from dataclasses import replace

import numpy as np

from hwif.arrays import Real
from twin.report.axes import BLUE, GREEN, GREY, LEFT, ORANGE, RIGHT, WIDTH, Axes, Axis, Pen, figure
from twin.report.history import MAX_PATHS, History, Trail
from twin.report.markup import Markup
from twin.station.records import Setup

_TITLE = "Floor plan"
_HEIGHT = 440
_MARGIN_M = 0.4
_TRACK_COLOURS = (BLUE, "#c2187f", "#7a7800", "#3140c4")
# More names than this would hide the paths.
_MOST_NAMED = 12
_DOT = 7
_NODE = Pen("Node", "#1a2230", width=5)
_MEASURED, _WALLS = Pen("Measured room", GREY, dashed=True), Pen("True walls", ORANGE)
_FURNITURE = Pen("Furniture", ORANGE, width=_DOT, joined=False)
_TRUTH, _UE = Pen("Truth", ORANGE, width=6, opacity=0.35), Pen("UE", GREEN, width=2)


def floor_plan(history: History, setup: Setup) -> Markup:
    trails, truth, node = history.trails, history.truth, setup.capabilities
    # Each is a pen, and its points as (point, xy).
    shapes: list[tuple[Pen, Real]] = []
    for pen, room_m in ((_MEASURED, setup.room_m), (_WALLS, truth.room_m if truth else None)):
        if room_m is not None:
            shapes.append((pen, np.stack([room_m[0, [0, 1, 1, 0, 0]], room_m[1, [0, 0, 1, 1, 0]]], 1)))
    if truth and truth.furniture_m is not None and len(truth.furniture_m):
        shapes.append((_FURNITURE, truth.furniture_m[:, :2]))
    for panel in (node.tx, node.rx):
        shapes.append((_NODE, np.stack([panel.positions_m.min(0), panel.positions_m.max(0)])[:, :2]))
    # The truth lies under the tracks.
    ordered = sorted(trails.all, key=lambda trail: trail.kind != "target")
    named = [trail for trail in ordered if trail.kind == "track"]
    few = len(named) <= _MOST_NAMED
    shapes += [(_pen(trail, few), np.array(trail.points_m)) for trail in ordered]

    axes = _to_scale(np.concatenate([points_m for _, points_m in shapes]))
    drawn = [axes.line(pen, points_m[:, 0], points_m[:, 1]) for pen, points_m in shapes]
    for trail in ordered:
        pen, (x, y) = _pen(trail, few), trail.points_m[-1]
        drawn.append(axes.line(replace(pen, width=pen.width + _DOT), np.array([x]), np.array([y])))
        if trail.kind == "ue" or (trail.kind == "track" and few):
            drawn.append(axes.label("UE" if trail.kind == "ue" else str(trail.number), pen.colour, x, y))
    caption = (
        f"Seen from above. A dot marks each path's end. Moves under {100 * trails.step_m:g} cm are not drawn."
    )
    caption += " A path runs straight across lost blocks."
    caption += "" if truth else " There is no truth to compare."
    caption += f" Only the first {MAX_PATHS} paths are drawn." if trails.full else ""
    key = {pen.name: pen for pen, _ in shapes}
    return figure(_TITLE, axes.picture(_TITLE, drawn), key.values(), caption)


def _pen(trail: Trail, named: bool) -> Pen:
    if trail.kind != "track":
        return _UE if trail.kind == "ue" else _TRUTH
    if not named:
        return Pen("Tracks", BLUE)
    return Pen(f"Track {trail.number}", _TRACK_COLOURS[(trail.number - 1) % len(_TRACK_COLOURS)], width=1.6)


def _to_scale(points_m: Real) -> Axes:
    """Axes around the points, on which a metre is as long across as up."""
    points_m = points_m[np.isfinite(points_m).all(1)]
    low, high = points_m.min(0), points_m.max(0)
    middle, size = (low + high) / 2, (high - low) * 1.05 + 2 * _MARGIN_M
    widest = WIDTH - LEFT - RIGHT
    scale = min(widest / size[0], _HEIGHT / size[1])
    pixels = np.maximum(size * scale, (_HEIGHT, _HEIGHT / 2))
    low, high = middle - pixels / scale / 2, middle + pixels / scale / 2
    return Axes(Axis("x (m)", low[0], high[0]), Axis("y (m)", low[1], high[1]), pixels[1], pixels[0])
