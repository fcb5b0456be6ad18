"""The chosen track's micro-Doppler spectrogram: the torso's line, and the limbs that swing about it."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gui.link import Link
from gui.models.spectrogram import Spectrogram, levelled_db, spectrogram
from gui.models.store import TRAIL_S
from gui.panels.timed import TimedPanel
from gui.picture import Picture
from twin.station.protocol import MICRO_DOPPLER, MICRO_DOPPLER_S

# A forearm is some 30 dB fainter than the torso.
_DEPTH_DB = 42.0
# A brisk walker's feet. The view starts no wider, and can be zoomed out.
_FASTEST_M_S = 3.5


class MicroDopplerPanel(TimedPanel):
    """The spectrogram of the track that is chosen here, or by a click in the room."""

    period_s = 0.09
    width_s = history_s = TRAIL_S
    extras = frozenset({MICRO_DOPPLER})

    def __init__(self, link: Link) -> None:
        super().__init__(link, "Micro-Doppler")
        self.shown: Spectrogram | None = None
        self.track = self.choice((), "Which track. A click on one in the room chooses it too.")
        self.track.setPlaceholderText("No track")
        self.track.activated.connect(lambda index: self.store.choose(self.track.itemData(index)))
        self.picture = Picture(self.plot, "Against the peak (dB)", smooth=True)
        self.picture.bar.setLevels((-_DEPTH_DB, 0))
        self.plot.item.setLabel("left", "Range rate, + is away (m/s)")
        self.plot.frame_up((-_FASTEST_M_S, _FASTEST_M_S))

    def draw(self) -> None:
        store, latest, chosen = self.store, self.store.latest, self.store.chosen
        self._list_tracks()
        self.place_time()
        self.shown = None
        if chosen and latest.setup:
            block_s = 1 / latest.setup.frame.blocks_per_s
            period_s = block_s * np.ceil(MICRO_DOPPLER_S / block_s)
            self.shown = spectrogram(
                store.micro_doppler, chosen.id, latest.status.elapsed_s, TRAIL_S, period_s
            )
        if not (chosen and self.shown):
            self.picture.hide()
            self.set_key([("", "muted", "No spectrum yet" if chosen else "It needs a track")])
            return
        times_s, rates_m_s, power_db = self.shown
        self.picture.show(times_s + self.now_at, rates_m_s, levelled_db(power_db, _DEPTH_DB), (-_DEPTH_DB, 0))
        self.plot.overlay.fresh = True
        reach_m_s = min(float(rates_m_s[-1]), _FASTEST_M_S if store.people else np.inf)
        self.plot.frame_up((-reach_m_s, reach_m_s))
        where = (
            "All that moves at its range"
            if latest.setup and latest.setup.frame.tone_axis
            else "At every range"
        )
        self.set_key([("●", store.hues[chosen.id], where)])

    def describe(self, across: float, up: float) -> str:
        text = f"{across:.2f} s, {up:.2f} m/s"
        if not (shown := self.shown):
            return text
        if not -TRAIL_S <= (ago_s := across - self.now_at) <= 0:
            return text
        value = shown.power_db[np.abs(shown.rates_m_s - up).argmin(), np.abs(shown.times_s - ago_s).argmin()]
        return f"{text}: {value:.1f} dB over the noise" if np.isfinite(value) else text

    def table(self) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
        heading = ("time_before_now_s", "range_rate_m_s", "over_noise_db")
        if not (shown := self.shown):
            return heading, ()
        rows = np.dstack([*np.meshgrid(shown.times_s, shown.rates_m_s), shown.power_db]).reshape(-1, 3)
        return heading, rows[np.isfinite(rows[:, 2])].round(4).tolist()

    def _list_tracks(self) -> None:
        box, ids = self.track, [track.id for track in self.store.tracks]
        if box.view().isVisible():
            return
        if ids != [box.itemData(index) for index in range(box.count())]:
            box.clear()
            for key in ids:
                box.addItem(f"Track #{key}", key)
        if chosen := self.store.chosen:
            box.setCurrentIndex(ids.index(chosen.id))
