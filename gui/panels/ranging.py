"""One wide block's range profile and range-Doppler map, before and after digital cancellation."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gui.link import Link
from gui.models.ranging import aliased, echo_place
from gui.models.store import HUES
from gui.overlay import NOWHERE
from gui.panels.base import PlotPanel
from gui.picture import Picture
from gui.theme import THEMES
from hwif.arrays import Real
from twin.station.protocol import RANGE_DOPPLER

_NARROW = (
    "A single carrier cannot resolve range. This view needs a frame with several subcarriers, "
    "as in the scenario wideband."
)
_RANGE, _RATE, _LEVEL = "Range (m)", "Range rate, + is away (m/s)", "Over the noise (dB)"
_AFTER, _BEFORE = "After cancellation", "Before cancellation"
# The view ends this many times further out than the search volume, where a room's walls may be.
_BEYOND = 1.5
_FLOOR_DB, _LEAST_TOP_DB = -5.0, 30.0
# A map is dark in either theme.
_MARKS = THEMES["dark"]


class _Maps(NamedTuple):
    range_m: Real
    rate_m_s: Real
    before_db: Real
    """(rate, range)."""
    after_db: Real


class _RangePanel(PlotPanel):
    period_s = 1 / 12
    extras = frozenset({"spectra", RANGE_DOPPLER})

    def __init__(self, link: Link, title: str) -> None:
        super().__init__(link, title)
        self.maps: _Maps | None = None
        self._top_db = _LEAST_TOP_DB

    def show_maps(self, maps: _Maps, places: dict[str, Real], span_m: tuple[float, float]) -> None:
        """`places` has the tracks' (track, 2) of range and range rate, by their colour."""
        raise NotImplementedError

    def clear(self) -> None:
        self.maps = None
        for stroke in self.plot.overlay.strokes:
            stroke.points = NOWHERE

    def veiled_because(self, now_s: float) -> str:
        setup = self.store.latest.setup
        return _NARROW if setup and not setup.frame.tone_axis else super().veiled_because(now_s)

    def draw(self) -> None:
        latest = self.store.latest
        setup, spectra = latest.setup, latest.spectra
        if not (setup and spectra and self._echoes) or (
            spectra.map_range_m is None
            or spectra.map_range_rate_m_s is None
            or spectra.map_before_db is None
            or spectra.map_after_db is None
        ):
            self.clear()
            waiting = "No spectrum yet" if self._echoes else "TX is off"
            self.set_key([("", "muted", waiting if setup and setup.frame.tone_axis else "")])
            return
        maps = _Maps(
            spectra.map_range_m, spectra.map_range_rate_m_s, spectra.map_before_db, spectra.map_after_db
        )
        ago_s = float(np.nan_to_num(latest.status.time_s - spectra.time_s))
        places: dict[str, Real] = dict.fromkeys(HUES, NOWHERE)
        for track in latest.estimate.tracks if latest.estimate else ():
            range_m, rate_m_s = echo_place(setup, track, ago_s)
            place, hue = (
                [aliased(range_m, maps.range_m), aliased(rate_m_s, maps.rate_m_s)],
                self.store.hues[track.id],
            )
            places[hue] = np.vstack([places[hue], place])
        self.maps = maps
        self.show_maps(maps, places, (0.0, min(_BEYOND * setup.range_m[1], float(maps.range_m[-1]))))

    def top_db(self, peak_db: float) -> float:
        """The end of the scale. It moves in steps, and only once the peak has left its upper part."""
        if np.isfinite(peak_db) and not self._top_db - 25 < peak_db < self._top_db:
            self._top_db = float(max(10 * np.ceil(peak_db / 10 + 0.3), _LEAST_TOP_DB))
        return self._top_db


class RangeProfilePanel(_RangePanel):
    """At each range, the map's strongest range rate."""

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Range profile")
        self.plot.label(_RANGE, _LEVEL)
        self.plot.grid()
        self.plot.frame((0, 10), (_FLOOR_DB, _LEAST_TOP_DB))
        self.tracks = {hue: self.plot.stroke(hue, "dashes") for hue in HUES}
        self.before, self.after = self.plot.stroke("muted", "trail"), self.plot.stroke("second", "trail")

    def show_maps(self, maps: _Maps, places: dict[str, Real], span_m: tuple[float, float]) -> None:
        for line, values in ((self.before, maps.before_db), (self.after, maps.after_db)):
            line.points = np.stack([maps.range_m, values.max(0)], -1)
        peak_db = max(
            (float(line.points[:, 1].max()) for line in (self.before, self.after) if not line.hidden),
            default=np.nan,
        )
        self.plot.frame(span_m, (_FLOOR_DB, self.top_db(peak_db)))
        for hue, marks in self.tracks.items():
            lines = [[(at_m, -100), (at_m, 300), (np.nan, np.nan)] for at_m in places[hue][:, 0]]
            marks.points = np.reshape(lines, (-1, 2))
        self.set_key([("━", "muted", _BEFORE), ("━", "second", "After"), ("┅", "track", "Track")])

    def describe(self, across: float, up: float) -> str:
        if not self.maps:
            return f"{across:.2f} m"
        before, after = (np.interp(across, *line.points.T) for line in (self.before, self.after))
        return f"{across:.2f} m: {before:.1f} dB before, {after:.1f} dB after"

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        rows = np.c_[self.before.points, self.after.points[:, 1]]
        return ("range_m", "before_db", "after_db"), rows.round(4).tolist()


class RangeDopplerPanel(_RangePanel):
    """One block's echoes over range and range rate."""

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Range–Doppler")
        self.stage = self.choice((_AFTER, _BEFORE), "Before or after digital cancellation")
        self.picture = Picture(self.plot, _LEVEL, smooth=True)
        self.plot.label(_RANGE, _RATE)
        self.plot.frame((0, 10), (-5, 5))
        self.tracks = {hue: self.plot.stroke(_MARKS[hue], "ring", 17, rim=True) for hue in HUES}
        self._pictured: Real | None = None

    def clear(self) -> None:
        super().clear()
        self._pictured = None
        self.picture.hide()

    def show_maps(self, maps: _Maps, places: dict[str, Real], span_m: tuple[float, float]) -> None:
        if (values := self._chosen(maps)) is not self._pictured:
            self._pictured, self.plot.overlay.fresh = values, True
            self.picture.show(maps.range_m, maps.rate_m_s, values, (0, self.top_db(float(values.max()))))
        self.plot.frame(span_m, (float(maps.rate_m_s[0]), float(maps.rate_m_s[-1])))
        for hue, marks in self.tracks.items():
            marks.points = places[hue]
        self.set_key([("○", "track", "Track", list(self.tracks.values()))])

    def describe(self, across: float, up: float) -> str:
        text, maps = f"{across:.2f} m, {up:.2f} m/s", self.maps
        if (
            maps
            and maps.range_m[0] <= across <= maps.range_m[-1]
            and maps.rate_m_s[0] <= up <= maps.rate_m_s[-1]
        ):
            cell = np.abs(maps.rate_m_s - up).argmin(), np.abs(maps.range_m - across).argmin()
            text += f": {self._chosen(maps)[cell]:.1f} dB"
        return text

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        heading = ("range_m", "range_rate_m_s", "before_db", "after_db")
        if not (maps := self.maps):
            return heading, ()
        rows = np.dstack([*np.meshgrid(maps.range_m, maps.rate_m_s), maps.before_db, maps.after_db])
        return heading, rows.reshape(-1, 4).round(4).tolist()

    def _chosen(self, maps: _Maps) -> Real:
        return maps.before_db if self.stage.currentText() == _BEFORE else maps.after_db
