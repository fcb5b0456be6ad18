"""From the loop's batches to the topics "readings" and "signal"."""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hwif import Capabilities, Frame
from hwif.arrays import Complex, Mask, Real
from twin.control.records import Update
from twin.physics import Radio
from twin.physics.units import to_db, to_dbm
from twin.scenario.report import figures_of
from twin.sensing import Spectra
from twin.sensing.pipeline import SEARCH
from twin.session import Batch, Session
from twin.session.scoring import sigma_m
from twin.station import levels
from twin.station.protocol import RANGE_DOPPLER
from twin.station.readings import Readings, Signal, TrackReading
from twin.station.restarts import SinceRestart

# The least time between two posts. Numbers that change faster than five times a second cannot be read.
_PERIODS_S = {"readings": 0.2, "signal": 0.1}
# Of the loop's time, for each topic.
_SHARE = 0.03
# Without a new block a topic is still told this often, as a redesign or a seek may have changed it.
_REPEAT_S = 1.0
# Longer than the time between two posts, so that a watcher which misses one still sees every peak.
_PEAK_S = 0.25
# Search beams that last longer than this are no brief look between a track's beams.
_BRIEF_S = 0.25
# Samples, and bins, of one chain and of all together. The second keeps a message near half a megabyte.
_MOST_EACH, _MOST_IN_ALL = 1024, 2**15


@dataclass(frozen=True, eq=False)
class _Heard:
    """A block with what it was heard by. The controller forgets those when its link goes down."""

    update: Update
    radio: Radio
    frame: Frame
    capabilities: Capabilities


@dataclass(frozen=True)
class _Told:
    """A topic's last post, on the monotonic clock."""

    blocks: int = -1
    due_s: float = -math.inf
    repeat_s: float = -math.inf


class Analyser:
    """One lasts for as long as its session. Unless somebody is watching, a block costs a few comparisons."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.track = 0
        """The id of the track that the spectra follow. They follow the oldest if there is no such track."""
        self._followed, self._restarts = 0, SinceRestart()
        self._blocks = self._clipped_blocks = 0
        self._clipped_s = -math.inf
        self._confirmed_s: dict[int, float] = {}
        self._newest: Update | None = None
        self._shown: _Heard | None = None
        """The newest block but for brief search beams, which would only make the display flicker."""
        self._metering = False
        self._peaks: deque[tuple[float, Real]] = deque()
        # An earlier session's values may still stand, and are withdrawn unless they are replaced.
        self._told = dict.fromkeys(_PERIODS_S, _Told())

    def add(self, batch: Batch) -> None:
        """Take in every batch, whether or not anybody is watching."""
        controller = self._session.controller
        radio, frame, capabilities = controller.radio, controller.frame, controller.capabilities
        if not (radio and frame and capabilities):
            return
        self._restarts.add(batch, controller)
        for update in batch.updates:
            block = update.block
            if self._newest and (
                block.time_s < self._newest.block.time_s
                or block.samples.shape != self._newest.block.samples.shape
            ):
                self._start_again()
            self._blocks, self._newest = self._blocks + 1, update
            self._confirmed_s = {t.id: self._confirmed_s.get(t.id, block.time_s) for t in update.tracks}
            if block.clipped:
                self._clipped_blocks, self._clipped_s = self._clipped_blocks + 1, block.time_s
            if self._metering:
                self._meter(update)
            recent = self._shown and block.time_s - self._shown.update.block.time_s < _BRIEF_S
            if not (recent and update.tracks and _searching(update)):
                self._shown = _Heard(update, radio, frame, capabilities)

    def take(self, wanted: Callable[[str], bool], elapsed_s: float) -> list[tuple[str, Any]]:
        """The topics that are `wanted` and due."""
        items: list[tuple[str, Any]] = []
        self._metering = wanted("signal")
        for topic, measure in (("readings", self.readings), ("signal", self.signal)):
            told, now_s = self._told.get(topic), time.monotonic()
            if not wanted(topic):
                # Whoever asks later must not be given an old one.
                if self._told.pop(topic, None):
                    items.append((topic, None))
            elif not told or now_s >= (told.repeat_s if told.blocks == self._blocks else told.due_s):
                # Processor time, since a loop that was kept waiting has not been dear.
                began_s = time.thread_time()
                items.append((topic, measure(elapsed_s)))
                rest_s = max((time.thread_time() - began_s) / _SHARE, _PERIODS_S[topic])
                self._told[topic] = _Told(self._blocks, now_s + rest_s, now_s + max(rest_s, _REPEAT_S))
        if self.track != self._followed and wanted("spectra"):
            # At once, since no new block brings them while the loop is paused.
            items.append(("spectra", self.spectra(wanted(RANGE_DOPPLER))))
        return items

    def spectra(self, maps: bool) -> Spectra | None:
        """The controller's spectra, for `track`."""
        self._followed = self.track
        return self._session.controller.spectra(maps, self.track)

    def readings(self, elapsed_s: float) -> Readings:
        """The tracks of the newest block, and the run's figures."""
        figures = figures_of(self._restarts.report() or self._session.report())
        if self._newest is None or self._shown is None:
            return Readings(elapsed_s, figures)
        people = self._session.controller.settings.sensing.target_model == "person"
        snrs_db = _snrs_db(self._shown, people)
        tracks = tuple(
            TrackReading(
                track.id,
                track.position_m,
                float(self._shown.radio.path_m(track.position_m)) / 2,
                float(np.linalg.norm(track.velocity_m_s)),
                math.nan if track.coasting else snrs_db.get(track.id, math.nan),
                sigma_m(track.covariance, people),
                self._newest.block.time_s - self._confirmed_s[track.id],
                "coasting" if track.coasting else "tracking",
            )
            for track in self._newest.tracks
        )
        return Readings(elapsed_s, figures, tracks)

    def signal(self, elapsed_s: float) -> Signal | None:
        """A recent block's samples and spectra. None before the first."""
        if self._newest is None or self._shown is None:
            return None
        self._meter(self._newest)
        update, frame, capabilities = self._shown.update, self._shown.frame, self._shown.capabilities
        block, done = update.block, update.cancellation
        most = max(min(_MOST_EACH, _MOST_IN_ALL // len(block.samples)), 2)
        spectrum: Callable[[Complex, Mask, float, int], tuple[Real, Real, float]]
        if frame.tone_axis:
            spectrum, step_hz = levels.wide_spectrum, frame.spacing_hz
            samples, rate_hz = levels.time_signal(block.samples[:, -1]), frame.subcarriers * step_hz
        else:
            spectrum, step_hz = levels.narrow_spectrum, capabilities.sample_rate_hz
            samples, rate_hz = block.samples, step_hz
        offsets_hz, before_w, resolution_hz = spectrum(
            block.samples, np.ones(frame.symbols, bool), step_hz, most
        )
        return Signal(
            elapsed_s=elapsed_s,
            time_s=block.time_s,
            samples=np.array(samples[:, :most], np.complex64),
            sample_period_s=1 / rate_hz,
            offsets_hz=offsets_hz,
            resolution_hz=resolution_hz,
            before_dbm=levels.dbm(before_w),
            after_dbm=levels.dbm(spectrum(done.samples, done.usable, step_hz, most)[1]) if done else None,
            noise_dbm=levels.dbm(
                levels.chain_noise_w(self._shown.radio, block.beams) * resolution_hz / rate_hz
            ),
            peak_dbm=levels.dbm(np.max([peaks_w for _, peaks_w in self._peaks], axis=0)),
            full_scale_dbm=to_dbm(limit_w) if (limit_w := capabilities.full_scale_w) < math.inf else math.nan,
            clipping=self._newest.block.time_s - self._clipped_s < _PEAK_S,
            clipped_blocks=self._clipped_blocks,
        )

    def _meter(self, update: Update) -> None:
        time_s = update.block.time_s
        if not (self._peaks and self._peaks[-1][0] == time_s):
            self._peaks.append((time_s, levels.peaks_w(update.block.samples)))
        while time_s - self._peaks[0][0] >= _PEAK_S:
            self._peaks.popleft()

    def _start_again(self) -> None:
        """The front end has restarted, so earlier times mean nothing."""
        self._confirmed_s, self._clipped_s, self._shown = {}, -math.inf, None
        self._peaks.clear()


def _searching(update: Update) -> bool:
    return update.block.beams is not None and update.block.beams.label == SEARCH


def _snrs_db(heard: _Heard, people: bool) -> dict[int, float]:
    """By the tracks' ids. It is empty where the block was not sensed."""
    update, frame = heard.update, heard.frame
    if not update.tracks or update.cancellation is None or update.block.beams is None:
        return {}
    places_m = np.array([track.position_m for track in update.tracks])
    if people and frame.tone_axis:
        noise_w = update.noise_w / len(update.block.samples)
        ratios = levels.body_snr(heard.radio, update.cancellation, noise_w, places_m)
    else:
        looks = frame.cycles * (frame.dwell - heard.capabilities.settle)
        sizes = np.array([track.reflectivity for track in update.tracks])
        ratios = levels.echo_snr(heard.radio, update.block.beams, looks, places_m, sizes)
    return {t.id: to_db(ratio) for t, ratio in zip(update.tracks, ratios.tolist(), strict=True) if ratio > 0}
