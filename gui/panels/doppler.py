"""One block's Doppler spectrum, after digital cancellation."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gui.link import Link
from gui.models.ranging import aliased, echo_place
from gui.models.store import HUES
from gui.panels.base import PlotPanel

_FLOOR_DB = -10.0


class DopplerPanel(PlotPanel):
    """The spectrum, with a mark at each track's range rate."""

    period_s = 1 / 12
    extras = frozenset({"spectra"})

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Doppler spectrum")
        self.plot.label("Range rate, + is away (m/s)", "Over the noise (dB)")
        self.plot.grid()
        self.plot.frame((-5, 5), (_FLOOR_DB, 30))
        self.tracks = {hue: self.plot.stroke(hue, "dashes") for hue in HUES}
        self.line = self.plot.stroke("second", "trail")
        self._top_db = 30.0

    def draw(self) -> None:
        latest = self.store.latest
        gated = latest.setup and latest.setup.frame.tone_axis
        spectrum = "Spectrum in one range cell" if gated else "Spectrum"
        self.set_key([("━", "second", spectrum), ("┅", "track", "Track's range rate")])
        for stroke in self.plot.overlay.strokes:
            stroke.points = np.empty((0, 2))
        if not ((spectra := latest.spectra) and latest.setup and latest.estimate and self._echoes):
            return
        rates = spectra.range_rate_m_s
        self.line.points = np.stack([rates, spectra.doppler_db], -1)
        if not self._top_db - 40 < (peak_db := spectra.doppler_db.max()) < self._top_db:
            self._top_db = float(max(10 * np.ceil(peak_db / 10 + 0.3), 30))
        reach = float(np.abs(rates).max())
        self.plot.frame((-reach, reach), (_FLOOR_DB, self._top_db))
        for track in latest.estimate.tracks:
            rate = aliased(echo_place(latest.setup, track)[1], rates)
            self.tracks[self.store.hues[track.id]].points = np.array([[rate, -100], [rate, 200]])

    def describe(self, across: float, up: float) -> str:
        if not len(points := self.line.points):
            return f"{across:.2f} m/s"
        return f"{across:.2f} m/s: {np.interp(across, points[:, 0], points[:, 1]):.1f} dB"

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        return ("range_rate_m_s", "over_noise_db"), self.line.points.tolist()
