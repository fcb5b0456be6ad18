"""The loop's batches, reduced to telemetry. Unless more is asked for, a block costs a few floats."""

import math
from collections import deque
from typing import Any

import numpy as np

from hwif import Beams, Capabilities, Frame, Truth
from hwif.arrays import Real
from twin.control.checks import fitted_sensing
from twin.control.records import Update
from twin.control.settings import DesignSection, Settings
from twin.physics import Radio, from_dbm
from twin.sensing.pipeline import SEARCH
from twin.session import Batch
from twin.session.scoring import Values, pair, sigma_m
from twin.station.micro_doppler import micro_doppler
from twin.station.output import one_line
from twin.station.protocol import MICRO_DOPPLER, MICRO_DOPPLER_S
from twin.station.records import Design, Estimate, Event, Reality, Setup, Target
from twin.station.traces import COLUMNS, TRUTH_COLUMNS, gap, thin

_BREAK_S = 0.25
_FAULT_S = 3.0
_FIXES = 4
_NAN = math.nan
_NOWHERE = np.full(3, _NAN)


def setup_of(capabilities: Capabilities, frame: Frame, settings: Settings) -> Setup:
    volume, _ = fitted_sensing(settings.sensing, capabilities, frame)
    people = volume.target_model == "person"
    room_m = None if volume.room_m is None else np.array(volume.room_m, float)
    return Setup(capabilities, frame, volume.range_m, volume.theta_deg, volume.phi_deg, people, room_m)


class Aggregator:
    """Takes batches in with `add`, and hands topics out with `take`."""

    def __init__(self) -> None:
        self.blocks = self.blocks_lost = 0
        self.elapsed_s = 0.0
        self.since_s = -math.inf
        """When the last session before this one ended."""
        self.covered_s = 0.0
        """The device time of the blocks that were processed. Lost ones add nothing."""
        self.time_s = _NAN
        self.scanning_briefly = False
        """Whether the last block had brief search beams, between those that serve the tracks."""
        self._setup: Setup | None = None
        self._spectrum_s = -math.inf
        self._detections: dict[int, Real | None] = {}
        self._offset_s = 0.0
        self._fault_s: dict[str, float] = {}
        self._rows: list[tuple[float, ...]] = []
        self._truth_rows: list[tuple[float, ...]] = []
        self._fixes: deque[Any] = deque(maxlen=_FIXES)
        self._last: tuple[Update, Truth | None] | None = None
        self._beams: Beams | None = None
        self._posted_beams: Beams | None = None
        self._items: list[tuple[str, Any]] = []

    @property
    def faults(self) -> tuple[str, ...]:
        return tuple(name for name, when_s in self._fault_s.items() if self.elapsed_s - when_s < _FAULT_S)

    def note(self, text: str, warning: bool = False) -> None:
        self._items.append(("events", Event(self.elapsed_s, one_line(text), warning)))

    def clear(self) -> None:
        """Another session takes over. Only the time axis carries on."""
        self._close_rows()
        self._break_lines()
        self.blocks = self.blocks_lost = 0
        self.since_s = self.elapsed_s
        self._fault_s.clear()
        self._fixes.clear()
        self.time_s, self._last, self._beams, self._posted_beams = _NAN, None, None, None
        # The beams too, even if none of ours stand: a recording's player has posted its own.
        self._items += [
            (topic, None) for topic in ("setup", "beams", "estimate", "truth", "design", "spectra", "trail")
        ]

    def begin(self, setup: Setup) -> None:
        """A front end has started. Earlier beams and designs may not even fit its panels."""
        self._setup, self._beams = setup, None
        self._items += [("setup", setup), ("design", None), ("gains", None), ("spectra", None)]

    def add(
        self,
        batch: Batch,
        limits: DesignSection,
        period_s: float,
        bodies: bool = False,
        radio: Radio | None = None,
    ) -> None:
        """`period_s` is the time from one block to the next.

        `bodies` is for a truth that does not say what its targets are. With `radio`, each track's Doppler
        spectrum is worked out too.
        """
        max_si_w = from_dbm(limits.max_si_dbm)
        residuals_w = batch.si_residuals_w or [_NAN] * len(batch.updates)
        for update, truth, residual_w in zip(batch.updates, batch.truths, residuals_w, strict=True):
            self._advance(update, period_s)
            self._add_block(update, truth, max_si_w, limits.max_peb_m)
            if truth:
                matches = pair(update, truth.values, bodies).by_track.values()
                error_m = max((error for _, error in matches), default=_NAN)
                self._truth_rows.append((self.elapsed_s, error_m, residual_w))
        # Of the newest block alone, so that a loop which has fallen behind does less.
        if radio and batch.updates and not self.scanning_briefly:
            self._add_spectrum(batch.updates[-1], radio)
        for notice in batch.notices:
            self.note(notice.text, notice.warning)
        for done in batch.redesigns[-1:]:
            history = np.reshape(done.history, (-1, 2))
            design = Design(
                done.algorithm,
                done.wall_ms,
                done.rate_bps_hz,
                done.peb_m,
                done.peb_met,
                done.binding,
                history,
            )
            self._items.append(("design", design))

    def take(self) -> list[tuple[str, Any]]:
        """What there is to post since the last call, by topic."""
        self._close_rows()
        if self._last:
            self._picture(*self._last)
            self._last = None
        if self._beams is not self._posted_beams:
            self._posted_beams = self._beams
            self._items.append(("beams", self._beams))
        items, self._items = self._items, []
        return items

    def _advance(self, update: Update, period_s: float) -> None:
        block = update.block
        step_s = block.time_s - self.time_s
        if step_s <= 0 or step_s > max(_BREAK_S, 1.5 * period_s):
            self._close_rows()
            self._break_lines()
        if step_s <= 0 or (math.isnan(step_s) and self.elapsed_s):
            self._offset_s = self.elapsed_s + _BREAK_S - block.time_s
        self.time_s, self.elapsed_s = block.time_s, block.time_s + self._offset_s
        self.blocks += 1
        self.covered_s += period_s
        self.blocks_lost += update.lost
        if update.lost or block.clipped or block.late:
            happened = {"lost": update.lost, "clipped": block.clipped, "late": block.late}
            self._fault_s |= {name: self.elapsed_s for name, so in happened.items() if so}

    def _add_block(self, update: Update, truth: Truth | None, max_si_w: float, max_peb_m: float) -> None:
        beams, tracks = update.block.beams, update.tracks
        scanning = beams is not None and beams.label == SEARCH
        people = self._setup is not None and self._setup.people
        self.scanning_briefly = scanning and bool(tracks)
        if not self.scanning_briefly:
            self._beams = beams
        self._rows.append(
            (
                self.elapsed_s,
                _NAN if scanning else update.si_analog_w,
                update.si_analog_w if scanning else _NAN,
                update.si_residual_w,
                update.noise_w,
                max_si_w,
                max(track.peb_m for track in tracks) if tracks and not (scanning or people) else _NAN,
                _NAN
                if scanning
                else max((sigma_m(f.covariance, people) for f in update.fixes), default=_NAN),
                _NAN if people else max_peb_m,
                _NAN if scanning or beams is None else update.rate_bps_hz,
                update.rate_bps_hz if scanning else _NAN,
                update.rate_bound_bps_hz,
                max((sigma_m(track.covariance, people) for track in tracks), default=_NAN),
            )
        )
        self._fixes.extend(fix.position_m for fix in update.fixes)
        self._detections |= {fix.track: fix.detections_m for fix in update.fixes}
        self._last = (update, truth)

    def _add_spectrum(self, update: Update, radio: Radio) -> None:
        if (setup := self._setup) and self.elapsed_s >= self._spectrum_s + MICRO_DOPPLER_S:
            self._spectrum_s, rate_hz = self.elapsed_s, setup.capabilities.sample_rate_hz
            if spectrum := micro_doppler(update, radio, setup.frame, rate_hz, self.elapsed_s):
                self._items.append((MICRO_DOPPLER, spectrum))

    def _break_lines(self) -> None:
        self._items.append(("traces", gap(self.elapsed_s, COLUMNS)))
        self._items.append(("truth_traces", gap(self.elapsed_s, TRUTH_COLUMNS)))

    def _close_rows(self) -> None:
        for topic, rows in (("traces", self._rows), ("truth_traces", self._truth_rows)):
            if rows:
                self._items.append((topic, thin(rows)))
                rows.clear()

    def _picture(self, update: Update, truth: Truth | None) -> None:
        tracks = tuple(
            Target(
                t.id,
                t.position_m,
                t.velocity_m_s,
                t.covariance,
                t.reflectivity,
                t.coasting,
                t.extent_m,
                self._detections.get(t.id),
            )
            for t in update.tracks
        )
        ue_m = update.block.ue.position_m if update.block.ue else _NOWHERE
        self._items.append(
            ("estimate", Estimate(self.elapsed_s, ue_m, tracks, np.reshape(self._fixes, (-1, 3))))
        )
        self._fixes.clear()
        self._detections.clear()
        reality = None
        if truth and "targets_m" in truth.values:
            targets_m = truth.values["targets_m"].reshape(-1, 3)
            reality = Reality(
                self.elapsed_s, truth.values.get("ue_m", _NOWHERE), targets_m, *_room(truth.values)
            )
        self._items.append(("truth", reality))


def _room(truth: Values) -> tuple[Real | None, Real | None, Real | None]:
    """The walls, the furniture and the bodies' scatterers, each where it is given in its proper form."""

    def rows(key: str, columns: int) -> Real | None:
        value = truth.get(key)
        usable = value is not None and value.shape[1:] == (columns,) and value.dtype.kind in "iuf"
        return np.asarray(value, float) if usable else None

    room_m = rows("room_m", 2)
    whole = room_m is not None and len(room_m) == 3 and np.isfinite(room_m).all()
    return room_m if whole else None, rows("furniture_m", 3), rows("scatterers_m", 3)
