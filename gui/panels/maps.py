"""Maps over a cut through the room: beam gain, MUSIC and the PEB. Each is worked out on a thread."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pyqtgraph as pg

from gui.link import Link
from gui.models.maps import NAMES, PHI, RANGE, THETA, UNITS, Cut, Map, Mapper, Side, coordinates
from gui.models.store import HUES
from gui.overlay import NOWHERE
from gui.panels.base import PlotPanel
from gui.panels.legend import Entry
from gui.picture import Picture
from gui.plot import count_in_logs
from gui.theme import COLOUR_MAP, THEMES
from hwif.arrays import Real
from twin.station import ElementGains, Target

Work: TypeAlias = tuple[Callable[..., Map], tuple[Any, ...]]

_SIDES: dict[str, Side] = {"TX": "tx", "RX": "rx", "Two-way": "both"}
_CUTS = {
    "Azimuth–elevation": Cut(PHI, THETA),
    "Azimuth–range": Cut(PHI, RANGE),
    "Range–elevation": Cut(RANGE, THETA),
}
_NEAR, _WHOLE = "Near the track", "Search volume"
# The PEB over every tone is dear, and the loop needs the processor more.
_WIDE_PEB_S = 0.5
_NOMINAL = ElementGains()
# A map is dark in either theme.
_MARKS = THEMES["dark"]


class MapPanel(PlotPanel):
    """The cut passes through the chosen track, or through the UE while there is none."""

    period_s = 0.075
    quantity: ClassVar[str]
    unit: ClassVar[str]
    column: ClassVar[str]
    in_wide_band: ClassVar[str] = ""
    """What the key adds for a wide frame, if the map is not of the whole band and every range."""

    def __init__(self, link: Link, title: str, cut: str, reach: str = "") -> None:
        super().__init__(link, title)
        self.map: Map | None = None
        self.maps_drawn = 0
        self.plane = self.choice(_CUTS, "Which cut through the room", cut)
        self.reach = self.choice((_NEAR, _WHOLE), "How much of the cut", reach) if reach else None
        plot = self.plot
        self.picture = Picture(plot, f"{self.quantity} ({self.unit})", smooth=True)
        self._ue = plot.stroke(_MARKS["ue"], "diamond", 16, rim=True)
        # Rings, which leave a sharp peak in sight.
        self._tracks = {hue: plot.stroke(_MARKS[hue], "ring", 15, rim=True) for hue in HUES}
        self._worker = ThreadPoolExecutor(1, "maps")
        self._job: Future[Map] | None = None
        self._asked: Work | None = None
        self._mapper: Mapper | None = None
        self._cut = _CUTS[cut]
        self._followed = 0
        """The id of the track for which the last map was asked."""
        self._axes: tuple[int, int, bool] | None = None
        for box in filter(None, (self.plane, self.reach)):
            box.currentTextChanged.connect(self._turn)
        self._label(self._cut)

    def work(self, mapper: Mapper, cut: Cut, gains: ElementGains) -> Work | str:
        """One of `mapper`'s methods with its arguments, or why there is no map."""
        raise NotImplementedError

    def in_units(self, values: Real) -> Real:
        return values

    def annotate(self, found: Map) -> list[Entry]:
        """Draw what else belongs on a new map, and give its entries in the key."""
        return []

    def centre_m(self, track: Target) -> Real:
        return track.position_m

    def tick(self, now_s: float) -> None:
        if self._job and self._job.done():
            job, self._job = self._job, None
            if self._asked:
                self._show(job.result())
        if not self._job:
            super().tick(now_s)

    def redraw(self) -> None:
        latest = self.store.latest
        if not (latest.setup and latest.estimate and self._echoes):
            self._clear("Nothing to show yet" if self._echoes else "TX is off")
            return
        if not self._mapper or self._mapper.setup is not latest.setup:
            self._mapper = Mapper(latest.setup)
        chosen = self.store.chosen
        if (track := chosen.id if chosen else 0) != self._followed:
            self._followed, self._asked = track, None
        point_m = self.centre_m(chosen) if chosen else latest.estimate.ue_m
        cut = self._cut = self._mapper.through(self._cut, point_m)
        if chosen and self.reach and self.reach.currentText() == _NEAR:
            cut = self._mapper.around(cut, point_m)
        wanted = self.work(self._mapper, cut, latest.gains or _NOMINAL)
        if isinstance(wanted, str):
            self._clear(wanted)
        elif wanted != self._asked:
            self._asked = wanted
            self._job = self._worker.submit(wanted[0], *wanted[1])
        else:
            self._mark()

    def describe(self, across: float, up: float) -> str:
        found = self.map
        cut = found.cut if found else self._cut
        origin = cut.origin or (0, 0, 0)
        text = f"{_words(cut.across, across + origin[cut.across])}, {_words(cut.up, up + origin[cut.up])}"
        if found and found.across[0] <= across <= found.across[-1] and found.up[0] <= up <= found.up[-1]:
            value = found.values[np.abs(found.up - up).argmin(), np.abs(found.across - across).argmin()]
            text += f": {self.in_units(value):.1f} {self.unit}"
        return text

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        heading = ("range_m", "theta_deg", "phi_deg", self.column)
        if not (found := self.map):
            return heading, ()
        rows = np.dstack([found.places(), self.in_units(found.values)])
        return heading, rows.reshape(-1, 4).round(4).tolist()

    def release(self) -> None:
        super().release()
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _show(self, found: Map) -> None:
        self.map = found
        self.maps_drawn += 1
        self.plot.overlay.fresh = True
        self._label(found.cut)
        self.picture.show(found.across, found.up, found.values, found.levels)
        self.plot.frame(*((float(axis[0]), float(axis[-1])) for axis in (found.across, found.up)))
        where = _words(found.cut.held, found.cut.held_at)
        held = [] if found.cut.origin else [("", "muted", f"Cut at {where}")]
        if self.in_wide_band and self._mapper and self._mapper.setup.frame.tone_axis:
            held.append(("", "muted", self.in_wide_band))
        ue = [] if self.store.lacks_ue else [("◆", "ue", "UE", [self._ue])]
        words = f"Tracks, following #{self._followed}" if len(self.store.tracks) > 1 else "Track"
        rings = ("○", self.store.hues.get(self._followed, "track"), words, list(self._tracks.values()))
        self.set_key([*self.annotate(found), rings, *ue, *held])
        self._mark()

    def _mark(self) -> None:
        estimate = self.store.latest.estimate
        if not (estimate and self.map):
            return
        cut, hues = self.map.cut, self.store.hues
        places = coordinates(np.array([estimate.ue_m, *(t.position_m for t in estimate.tracks)]))
        if cut.origin:
            # The tracks have moved on since the map's block, in which the followed one was its centre.
            ids = [track.id for track in estimate.tracks]
            places -= places[1 + ids.index(self._followed)] if self._followed in ids else cut.origin
        points = places[:, [cut.across, cut.up]]
        self._ue.points = points[:1]
        for hue, marks in self._tracks.items():
            marks.points = points[1:][[hues.get(track.id) == hue for track in estimate.tracks]]
        self.present()

    def _clear(self, why: str) -> None:
        self.map = self._asked = None
        self.picture.hide()
        for stroke in self.plot.overlay.strokes:
            stroke.points = NOWHERE
        self.present()
        self.set_key([("", "muted", why)])

    def _turn(self) -> None:
        self._cut = _CUTS[self.plane.currentText()]
        self._clear("")
        self.plot.reset_zoom()

    def _label(self, cut: Cut) -> None:
        if (axes := (cut.across, cut.up, bool(cut.origin))) == self._axes:
            return
        self._axes = axes
        names = [f"{name.split()[0]} from the track" for name in NAMES] if cut.origin else NAMES
        self.plot.label(*(f"{names[axis]} ({UNITS[axis]})" for axis in (cut.across, cut.up)))
        # As seen from the node: up is up, and +x is to the right.
        self.plot.view.invertY(cut.up == THETA)
        self.plot.view.invertX(cut.across == PHI)


class BeamPanel(MapPanel):
    """The gain of the beams in force."""

    extras = frozenset({"beams"})
    quantity, unit, column = "Gain", "dBi", "gain_dbi"
    in_wide_band = "At the carrier"

    def __init__(self, link: Link, title: str, side: str, cut: str) -> None:
        super().__init__(link, title, cut)
        self.side = self.choice(_SIDES, "Which gain", side)
        self.slot = self.choice(["All slots"], "One slot, or the mean of all")

    def work(self, mapper: Mapper, cut: Cut, gains: ElementGains) -> Work | str:
        slots = mapper.setup.frame.slots
        while self.slot.count() > slots + 1:
            self.slot.removeItem(self.slot.count() - 1)
        self.slot.addItems([f"Slot {slot}" for slot in range(self.slot.count(), slots + 1)])
        if not (beams := self.store.latest.beams):
            return "No beams"
        slot = self.slot.currentIndex() - 1 if self.slot.currentIndex() > 0 else None
        return mapper.gain, (beams, cut, _SIDES[self.side.currentText()], slot, gains)


class MusicPanel(MapPanel):
    """One block's MUSIC spectrum."""

    extras = frozenset({"spectra"})
    quantity, unit, column = "MUSIC", "dB", "music_db"
    in_wide_band = "In one range cell"

    def __init__(self, link: Link) -> None:
        super().__init__(link, "MUSIC spectrum", "Azimuth–elevation", _NEAR)

    def centre_m(self, track: Target) -> Real:
        """Where it was in the spectrum's block: the peak is narrower than its way since."""
        latest = self.store.latest
        since_s = latest.status.time_s - latest.spectra.time_s if latest.spectra else 0.0
        return np.asarray(track.position_m - np.nan_to_num(since_s) * track.velocity_m_s)

    def work(self, mapper: Mapper, cut: Cut, gains: ElementGains) -> Work | str:
        if not (spectra := self.store.latest.spectra):
            return "No spectrum yet"
        if self._asked and self._asked[1][0] is spectra:
            return self._asked
        return mapper.music, (spectra, cut, gains)


class AreaPanel(MapPanel):
    """The PEB that the beams in force would give at each place."""

    extras = frozenset({"beams"})
    quantity, unit, column = "PEB", "mm", "peb_mm"

    def __init__(self, link: Link) -> None:
        super().__init__(link, "PEB over an area", "Azimuth–range", _WHOLE)
        self.share = np.nan
        """Of the area on show, where the PEB is within its limit."""
        self.contour = self.plot.stroke("#2ee6a8", "trail", 1.8)
        self.picture.recolour(COLOUR_MAP, reverse=True)
        count_in_logs(self.picture.bar.axis)

    def rest_s(self) -> float:
        setup = self.store.latest.setup
        return _WIDE_PEB_S if setup and setup.frame.tone_axis else super().rest_s()

    def work(self, mapper: Mapper, cut: Cut, gains: ElementGains) -> Work | str:
        latest = self.store.latest
        if self.store.people:
            return "The PEB is a point's. A body's size sets its error."
        if not (latest.beams and (track := self.store.chosen)):
            return "It needs a track, for the strength of its echo"
        # Through the track itself: the beams that serve it are thinner than the cut's steps.
        cut = replace(cut, held_at=float(coordinates(track.position_m)[cut.held]))
        return mapper.peb, (latest.beams, cut, track.reflectivity, self._limit_m(), gains)

    def in_units(self, values: Real) -> Real:
        return np.asarray(10**values)

    def annotate(self, found: Map) -> list[Entry]:
        level = float(np.log10(1e3 * self._limit_m()))
        self.share = found.share_below(level)
        steps = np.array([found.across[1] - found.across[0], found.up[1] - found.up[0]])
        # It counts from the corners of the pixels.
        corner = np.array([found.across[0], found.up[0]]) - steps / 2
        ends = np.reshape(pg.isocurve(found.values.clip(*found.levels).T, level), (-1, 2, 2)) * steps + corner
        self.contour.points = np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], 1).reshape(-1, 2)
        return [("━", "good", f"Limit: {self.share:.0%} inside", [self.contour])]

    def _limit_m(self) -> float:
        return float(self.store.latest.status.design.get("max_peb_m", 0.01))


def _words(axis: int, value: float) -> str:
    return f"range {value:.2f} m" if axis == RANGE else f"{NAMES[axis][0]} {value:.1f}°"
