"""The line of stages: blocks ▸ canceller ▸ estimator ▸ tracker ▸ a picture of the room.

It is a function of the blocks alone, so a recording gives the same tracks again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hwif import Block, Capabilities, Frame
from hwif.arrays import Complex, Real
from twin.physics.fisher import envelope_peb
from twin.physics.link import power
from twin.sensing.alignment import page_of
from twin.sensing.cancellation.stage import Residual, SiCanceller
from twin.sensing.guarded import GuardedEstimator, GuardedTracker
from twin.sensing.hardware_estimate import HardwareEstimate
from twin.sensing.integrity import IntegrityMonitor
from twin.sensing.picture import Picture
from twin.sensing.records import Estimate, Fix, Track, TrackState
from twin.sensing.settings import SensingSection
from twin.sensing.spectra import Spectra, wide_spectra
from twin.sensing.stages import SensingSetup
from twin.sensing.ue import UeFilter
from twin.sensing.virtual_array import Snapshots, VirtualArray
from twin.sensing.walls import Walls

SEARCH, TRACK = "scan", "track"
"""The labels of beam tables."""


@dataclass(frozen=True, eq=False)
class Sensed:
    """What one batch gave. The lists have an entry for each block."""

    tracks: list[tuple[Track, ...]]
    fixes: list[tuple[Fix, ...]]
    residual: Residual
    noise_w: float
    array: VirtualArray | None
    """None where nothing could be sensed: TX was off, or the receiver clipped."""


class Pipeline:
    def __init__(
        self, capabilities: Capabilities, frame: Frame, settings: SensingSection, hardware: HardwareEstimate
    ) -> None:
        setup = SensingSetup(capabilities, frame, settings, hardware.radio)
        self._in_a_room = settings.room_m is not None or settings.target_model == "person"
        by_default = hardware.exact and not self._in_a_room
        self.sees_still = by_default if settings.still_targets is None else settings.still_targets
        self.sees_still &= settings.target_model == "point"
        """False where all that stands still is cancelled, and so cannot be a target."""
        walls = None if settings.room_m is None else Walls(hardware.radio, np.array(settings.room_m))
        self.picture = Picture(
            hardware.radio,
            *hardware.for_limits(),
            referenced=hardware.referenced,
            walls=walls,
        )
        """After the latest batch."""
        self._hardware, self._ue = hardware, UeFilter()
        self._canceller = SiCanceller(setup, hardware, self.sees_still)
        self._estimator, self._tracker = GuardedEstimator(setup), GuardedTracker(setup)
        self.integrity = IntegrityMonitor(settings, self.sees_still, hardware.radio.band.wide)
        self._of_points = settings.target_model == "point"
        self._looks = frame.cycles * (frame.dwell - capabilities.settle)
        """The usable symbols of each slot."""
        self._shown: tuple[VirtualArray, Snapshots, Callable[[], Snapshots], float] | None = None
        self.doubted = False
        """Whether the latest batch that was sensed failed the model of points."""

    def process(self, blocks: Sequence[Block]) -> Sensed:
        """`blocks` share one beam table and one state of TX, and span about 20 ms at most."""
        first, hardware = blocks[0], self._hardware
        times_s = np.array([block.time_s for block in blocks])
        now_s = float(times_s.mean())
        # Between walls the UE's channel has other paths, which would pass for errors of the elements.
        if (ue := self._ue.update(blocks, now_s)) is not None and not self._in_a_room:
            hardware.learn_tx_gains(blocks, ue.state.position_m, now_s)
        sensing = self._aligned(blocks)
        predictions = self._tracker.predict(now_s)

        envelopes: dict[int, Complex] = {}
        if first.beams is None or first.clipped or not (sensing and first.symbols.any()):
            array, estimate, residual = None, Estimate(), _uncancelled(blocks)
        else:
            cancelled = self._canceller.cancel(blocks, first.beams, predictions, ue)
            estimate = self._estimator.estimate(cancelled, predictions) if hardware.referenced else Estimate()
            estimate = replace(estimate, table=first.beams.id)
            array, residual = cancelled.array, self._canceller.adapt(cancelled, estimate, predictions)
            if cancelled.expected is not None:
                ids = (state.id for state in predictions)
                envelopes = dict(zip(ids, cancelled.expected.envelope[len(blocks) // 2], strict=False))
        tracks = self._tracker.update(estimate)
        if self._of_points and array is not None:
            self.doubted = self.integrity.observe(predictions, estimate, tracks, now_s)

        self._ue.hear(estimate, now_s)
        end_s = float(times_s[-1])
        unexplained_s = end_s if estimate.unexplained_power > 0 else self.picture.unexplained_s
        coupling, uncertainty = hardware.for_limits()
        self.picture = replace(
            self.picture,
            radio=hardware.radio,
            coupling=coupling,
            uncertainty=uncertainty,
            time_s=end_s,
            tracks=tracks,
            ue=ue,
            unexplained_s=unexplained_s,
            guessed_s=end_s if estimate.guessed else self.picture.guessed_s,
            referenced=hardware.referenced,
        )
        # Brief searches between the beams of a track would only make the display flicker.
        searching = first.beams is not None and first.beams.label == SEARCH
        if array and residual.snapshots and not (searching and self.picture.confirmed):
            self._shown = array.gated(None), residual.snapshots, self._canceller.uncancelled(), end_s
        given = [state for state in map(self.integrity.reported, self.picture.confirmed) if state is not None]
        taken = {track.id: track.fixed_s for track in given}
        fixes = [fix for fix in estimate.fixes if taken.get(fix.track, -np.inf) >= times_s[0]]
        by_block = [tuple(fix for fix in fixes if fix.time_s == block.time_s) for block in blocks]
        return Sensed(
            self._reported(given, array, envelopes, times_s),
            by_block,
            residual,
            hardware.noise_w(first.beams),
            array,
        )

    def _aligned(self, blocks: Sequence[Block]) -> bool:
        """Take in a batch that sounds the chains. True for any other, if their gains are known."""
        page, first = page_of(blocks[0].beams), blocks[0]
        if (alignment := self._hardware.alignment) is None:
            return page is None
        if page is None and first.beams is not None:
            alignment.settle()
        if page is not None and first.symbols.any() and not first.clipped:
            renewals, relocks = alignment.renewals, alignment.relocks
            for block in blocks if page[1] == 1 else blocks[-1:]:
                alignment.hear(*page, self._canceller.page(block))
            if alignment.renewals != renewals:
                self._canceller.forget()
            if not alignment.usable or alignment.relocks != relocks:
                self.clear()
                self.integrity.clear()
                self.doubted = False
        return page is None and (alignment.usable or alignment.harmless)

    def clear(self) -> None:
        """Drop every track."""
        self._tracker.clear()
        self.picture = replace(self.picture, tracks=())

    def spectra(self, maps: bool = True, track: int = 0) -> Spectra | None:
        """For the confirmed track with that id, or else for the oldest."""
        if self._shown is None:
            return None
        (array, snapshots, uncancelled, time_s), picture = self._shown, self.picture
        followed = sorted(picture.confirmed, key=lambda state: state.id != track)[:1]
        doppler = sum(array.radio.doppler_gradient(t.position_m) @ t.velocity_m_s for t in followed)
        ue_m = picture.ue.state.position_m if picture.ue is not None and self.sees_still else None
        last = snapshots.pick(len(snapshots.values) - 1)
        if not array.radio.band.wide:
            return Spectra.of(array, last, time_s, float(doppler), ue_m)
        track_m = followed[0].position_m if followed else None
        return wide_spectra(array, uncancelled() if maps else None, last, time_s, float(doppler), track_m)

    def _reported(
        self,
        confirmed: Sequence[TrackState],
        array: VirtualArray | None,
        envelopes: dict[int, Complex],
        times_s: Real,
    ) -> list[tuple[Track, ...]]:
        """The confirmed tracks at each block's time, with their PEB under the beams in force."""
        if not confirmed:
            return [()] * len(times_s)
        bounds_m = np.full(len(confirmed), np.inf)
        if array is not None:
            for index, state in enumerate(confirmed):
                # An update moves a track far less than a beam's width, so the predicted echo serves.
                envelope = (
                    envelopes[state.id]
                    if state.id in envelopes
                    else array.gated(None).envelope(state.position_m)
                )
                bounds_m[index] = envelope_peb(state.reflectivity * np.sqrt(self._looks) * envelope)
        columns = [
            [
                Track(
                    state.id,
                    position,
                    velocity,
                    state.covariance,
                    state.reflectivity,
                    peb_m,
                    state.coasting,
                    state.extent_m,
                )
                for position, velocity in zip(*state.at(times_s), strict=True)
            ]
            for state, peb_m in zip(confirmed, bounds_m.tolist(), strict=True)
        ]
        return list(zip(*columns, strict=True))


def _uncancelled(blocks: Sequence[Block]) -> Residual:
    heard_w = np.array([power(block.samples.astype(complex)).sum() / block.symbols.size for block in blocks])
    return Residual([None] * len(blocks), heard_w, float(heard_w.max()) if blocks[0].clipped else 0.0)
