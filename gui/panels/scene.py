"""The room from above or from the side, and a close-up that travels with the chosen track."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gui.drag import Drag
from gui.link import Link
from gui.models import scene
from gui.models.controls import obstacle
from gui.models.store import HUES
from gui.overlay import NOWHERE
from gui.panels.base import PlotPanel
from gui.panels.figure import Figure
from gui.panels.legend import Entry
from gui.pick import Pick
from gui.theme import Theme
from hwif.arrays import Real
from twin.station import Setup, Target

_NOTHING = np.empty((0, 3))
_RECENT = 30
# No elevation bounds the search for people. From the side, the view holds these, and so a near body.
_STANDING_DEG = (72.0, 105.0)
_ROOM_MARGIN_M = 0.25


class _Tracks(PlotPanel):
    """Tracks and the truth, with their trails, in the plane of two of x, y and z."""

    period_s = 0.09
    unit = "m"

    def __init__(self, link: Link, title: str, axes: tuple[int, int]) -> None:
        super().__init__(link, title)
        self.axes = axes
        self.shown: dict[str, Real] = {}
        plot = self.plot
        plot.grid()
        plot.view.setAspectLocked()
        self._volume = plot.stroke("line", "area")
        self.items = {
            "true walls": plot.stroke("truth", "trail", alpha=150),
            "measured walls": plot.stroke("muted", "dashes"),
            "furniture": plot.stroke("truth", "square", 8, alpha=110),
            "scatterer": plot.stroke("truth", "dots", 3, alpha=190),
            "fix": plot.stroke("second", "dots", 4, alpha=190),
            "downlink": plot.stroke("ue", "trail", alpha=130),
            "echo": plot.stroke("track", "trail", alpha=90),
            "true trail": plot.stroke("truth", "trail"),
            "UE": plot.stroke("ue", "diamond", 13),
            "truth": plot.stroke("truth", "ring", 15),
        }
        for hue in HUES:
            self.items |= {
                f"{hue} outline": plot.stroke(hue, "area", alpha=170),
                f"{hue} detection": plot.stroke(hue, "dots", 3, alpha=200),
                f"{hue} trail": plot.stroke(hue, "trail"),
                f"{hue} ellipse": plot.stroke(hue, "trail", alpha=200),
                hue: plot.stroke(hue, "disc", 8),
                f"{hue} coasting": plot.stroke(hue, "ring", 8),
            }

    def shapes(self) -> dict[str, Real]:
        latest, tracks, from_above = self.store.latest, self.store.tracks, self.axes == (0, 1)
        shapes = {
            "true trail": scene.truth_trails(self.store),
            "truth": latest.truth.targets_m if latest.truth else _NOTHING,
        }
        for hue in set(self.store.hues.values()):
            own = [track for track in tracks if self.store.hues.get(track.id) == hue]
            ellipses = (
                scene.ellipse(t.position_m, t.covariance, self.axes) for t in own if self.has_ellipse(t)
            )
            if bodies := [track for track in own if track.extent_m]:
                shapes[f"{hue} outline"] = scene.joined(scene.body_outline(t, from_above) for t in bodies)
                # They have no height, so only the floor plan shows them.
                if from_above:
                    shapes[f"{hue} detection"] = np.concatenate([scene.detections(t) for t in bodies])
            shapes |= {
                f"{hue} trail": scene.track_trails(self.store, (track.id for track in own)),
                f"{hue} ellipse": scene.joined(ellipses),
                hue: np.reshape([t.position_m for t in own if not t.coasting], (-1, 3)),
                f"{hue} coasting": np.reshape([t.position_m for t in own if t.coasting], (-1, 3)),
            }
        if latest.truth and latest.truth.scatterers_m is not None and self.has_scatterers():
            shapes["scatterer"] = latest.truth.scatterers_m
        return shapes

    def has_ellipse(self, track: Target) -> bool:
        """Whether the track's error ellipse is drawn."""
        return True

    def has_scatterers(self) -> bool:
        """Whether the true bodies' scatterers are drawn."""
        return True

    def draw(self) -> None:
        self.shown = self.shapes()
        for name, item in self.items.items():
            item.points = points[:, self.axes] if len(points := self.shown.get(name, _NOTHING)) else NOWHERE

    def describe(self, across: float, up: float) -> str:
        first, second = ("xyz"[axis] for axis in self.axes)
        return f"{first} {across:.2f} {self.unit}, {second} {up:.2f} {self.unit}"

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        return ("item", *(f"{axis}_{self.unit}" for axis in "xyz")), (
            (name, *point) for name, points in self.shown.items() for point in points.tolist()
        )


class ScenePanel(_Tracks):
    """The whole room, in which a track can be chosen and the twin's bodies dragged."""

    def __init__(self, link: Link, from_above: bool) -> None:
        title = "From above" if from_above else "From the side"
        super().__init__(link, title, (0, 1) if from_above else (1, 2))
        self._from_above = from_above
        self._furnished: tuple[Setup, list[list[float]]] | None = None
        plot = self.plot
        plot.label(*(f"{'xyz'[axis]} (m)" for axis in self.axes))
        self._ue_name = plot.text("ue", "UE", (0.5, 1.6))
        self._panels = plot.stroke("text", "square", 7)
        self._names = [
            plot.text("muted", "TX", (1.45, 0.5) if from_above else (1.45, 1)),
            plot.text("muted", "RX", (-0.45, 0.5) if from_above else (1.45, 0)),
        ]
        self._arc = plot.stroke("muted", "trail")
        self._angle = plot.text("muted", "φ" if from_above else "θ", (0.5, 0.5))
        self._numbers = {hue: plot.text(hue, "", (-0.3, 1.2)) for hue in HUES}
        self.drag = Drag(link, plot, self.axes)
        self._pick = Pick(self.store, plot, self.axes)

    def has_ellipse(self, track: Target) -> bool:
        # It would be lost inside a person's outline.
        return not track.extent_m

    def has_scatterers(self) -> bool:
        # From above they would hide the detections.
        return not self._from_above

    def tick(self, now_s: float) -> None:
        self.drag.enabled = not obstacle(self.store, now_s, "move")
        super().tick(now_s)

    def _figure(self, theme: Theme) -> Figure:
        # What the mouse can do means nothing on paper.
        figure = super()._figure(theme)
        return replace(figure, key=[item._replace(words=item.words.partition(":")[0]) for item in figure.key])

    def _explain(self) -> None:
        key: list[Entry] = [("●", "track", "Person: click to choose" if self.store.people else "Track")]
        if len(self.shown.get("measured walls", ())):
            key.append(("┅", "muted", "Measured room", [self.items["measured walls"]]))
        if len(self._volume.points):
            key.append(("■", "line", "Search volume"))
        if truth := self.store.latest.truth:
            hint = ": drag it, or the UE" if np.isfinite(truth.ue_m).all() else ": drag it"
            true = [self.items[name] for name in ("truth", "true trail", "true walls", "scatterer")]
            key.append(("○", "truth", f"Truth{hint if self.drag.enabled else ''}", true))
        if len(self.shown.get("furniture", ())):
            key.append(("▪", "truth", "Furniture", [self.items["furniture"]]))
        self.set_key(key)

    def shapes(self) -> dict[str, Real]:
        shapes = super().shapes()
        estimate, setup = self.store.latest.estimate, self.store.latest.setup
        truth = self.store.latest.truth
        shapes["measured walls"] = scene.walls(setup.room_m if setup else None, self.axes)
        shapes["true walls"] = scene.walls(truth.room_m if truth else None, self.axes)
        if truth and truth.furniture_m is not None:
            shapes["furniture"] = truth.furniture_m
        if not (estimate and setup):
            return shapes | dict.fromkeys(("downlink", "echo", "UE"), _NOTHING)
        tx_m, rx_m = scene.panel_centres(setup)
        served = np.isfinite(estimate.ue_m).all()
        return shapes | {
            "downlink": np.array([tx_m, estimate.ue_m]) if served else _NOTHING,
            "echo": scene.joined(np.array([tx_m, track.position_m, rx_m]) for track in estimate.tracks),
            "UE": estimate.ue_m[None] if served else _NOTHING,
        }

    def draw(self) -> None:
        super().draw()
        self._explain()
        self._ue_name.points = self.items["UE"].points
        ids = {hue: key for key, hue in self.store.hues.items()}
        chosen = self.store.chosen
        for hue, number in self._numbers.items():
            words = f"[#{ids.get(hue)}]" if chosen and chosen.id == ids.get(hue) else f"#{ids.get(hue)}"
            number.words, number.points = words, NOWHERE
            if len(ids) > 1 and len(outline := self.items[f"{hue} outline"].points):
                number.points = outline[None, np.nanargmax(outline.sum(1))]
            elif len(ids) > 1:
                number.points = np.concatenate(
                    [self.items[name].points for name in (hue, f"{hue} coasting")]
                )[:1]
        setup = self.store.latest.setup
        walls = np.concatenate([self.items[name].points for name in ("measured walls", "true walls")])
        if setup and (setup, walls.tolist()) != self._furnished:
            self._furnished = setup, walls.tolist()
            self._furnish(setup, walls)

    def _furnish(self, setup: Setup, walls: Real) -> None:
        searched = replace(setup, theta_deg=_STANDING_DEG) if setup.people else setup
        outline = scene.search_outline(searched, self._from_above)[:, self.axes]
        if setup.room_m is not None:
            outline = outline.clip(*setup.room_m[list(self.axes)].T)
        bounded = self._from_above or not setup.people
        self._volume.points = outline if bounded else NOWHERE
        centres = scene.panel_centres(setup)[:, self.axes]
        self._panels.points = centres
        for name, centre in zip(self._names, centres, strict=True):
            name.points = centre[None]

        # The angle convention: an arc from the axis that it counts from to where the search begins.
        reach_m = setup.range_m[1]
        turn = np.radians(np.linspace(0, (setup.phi_deg if self._from_above else setup.theta_deg)[0], 13))
        arc = 0.4 * reach_m * np.stack([np.cos(turn), np.sin(turn)], -1)[:, :: 1 if self._from_above else -1]
        self._arc.points = np.concatenate([0.6 * arc[:1], 1.25 * arc[:1], arc])
        self._angle.points = 1.15 * arc[6:7]
        if setup.people:
            self._arc.points = self._angle.points = NOWHERE

        if len(walls):
            low, high = walls.min(0) - _ROOM_MARGIN_M, walls.max(0) + _ROOM_MARGIN_M
            self.plot.frame((low[0], high[0]), (low[1], high[1]))
            return
        corners = np.concatenate([outline, centres])
        low, high = corners.min(0) - 0.07 * reach_m, corners.max(0) + 0.04 * reach_m
        self.plot.frame((low[0] - 0.04 * reach_m, high[0]), (low[1], high[1]))


class CloseUpPanel(_Tracks):
    """The chosen track's surroundings, from above."""

    unit = "mm"

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Close-up", (0, 1))
        self.plot.label("x from the track (mm)", "y from the track (mm)")
        self.set_key(
            [
                ("●", "track", f"Track, {scene.ELLIPSE_SHARE:.0%} ellipse"),
                ("○", "truth", "Truth"),
                ("•", "second", "Fixes"),
            ]
        )

    def shapes(self) -> dict[str, Real]:
        chosen = self.store.chosen
        recent = list(self.store.estimates)[-_RECENT:]
        # It widens in steps, to hold the ellipse.
        least_m = self.store.latest.status.design.get("max_peb_m", 0.01)
        own = [track for past in recent for track in past.tracks if chosen and track.id == chosen.id]
        spread = max((max(t.covariance[:2, :2].max(), t.extent_m**2 / 2) for t in own), default=0)
        reach_mm = 3e3 * least_m * 2 ** np.ceil(np.log2(np.fmax(spread**0.5 / least_m, 1)))
        self.plot.frame((-reach_mm, reach_mm), (-reach_mm, reach_mm))
        if not chosen:
            return dict.fromkeys(self.items, _NOTHING)
        fixes_m = np.concatenate([past.fixes_m for past in recent] or [_NOTHING])
        shapes = super().shapes() | {"fix": fixes_m}
        return {name: 1e3 * (points - chosen.position_m) for name, points in shapes.items()}
