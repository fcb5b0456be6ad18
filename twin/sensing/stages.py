"""The two seams of sensing at which a plug-in can stand, and what it is given there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from hwif import Block, Capabilities, Frame
from hwif.arrays import Complex, Real
from twin.physics import Radio
from twin.sensing.echo_model import ExpectedEchoes
from twin.sensing.records import Estimate, TrackState
from twin.sensing.settings import SensingSection
from twin.sensing.virtual_array import Snapshots, VirtualArray


@dataclass(frozen=True, eq=False)
class SensingSetup:
    """The one argument from which an estimator or a tracker is built, each time that a front end starts."""

    capabilities: Capabilities
    frame: Frame
    settings: SensingSection
    """The scenario's `[sensing]` table. Its `parameters` are for plug-ins."""
    radio: Radio
    """The model of the node, for steering vectors and Doppler gradients."""


@dataclass(frozen=True, eq=False)
class Cancelled:
    """A batch of blocks under one beam table, with the SI and the still background taken out."""

    blocks: Sequence[Block]
    """As they came from the front end."""
    times_s: Real
    """(block,)."""
    array: VirtualArray
    """What the beams in force make of an echo from any place."""
    snapshots: Snapshots
    """The cancelled samples, matched to their symbols."""
    ue: TrackState | None
    """Where the UE is, by its own reports."""
    expected: ExpectedEchoes | None
    """The model of the predicted echoes, which the canceller has spared. None if there are none."""
    background: Complex
    """(block, row, observation). What may be left of the still echoes, as rows with unit random weights."""
    settled: bool
    """False in the first batch under a table whose still echoes have yet to be learnt."""
    all_tones: Snapshots
    """In a wide band `snapshots` hold only the predicted echoes' range gates. These hold every tone.

    They go with `array.gated(None)`. With one tone the two are the same.
    """
    still_echo: Complex | None = None
    """(slot, chain, tone).

    The background that was subtracted, if any. The snapshots held it times their gains.
    """


class Estimator(Protocol):
    """Turns cancelled blocks into fixes. Its class is called with a `SensingSetup`."""

    def estimate(self, cancelled: Cancelled, predictions: Sequence[TrackState]) -> Estimate:
        """Fixes for the predicted tracks, by their ids, and for any new echoes, with the id 0.

        Each fix has one of `cancelled.times_s`. This is not called while TX is off or the receiver clips.
        """


class Tracker(Protocol):
    """Turns fixes into tracks. Its class is called with a `SensingSetup`.

    For each batch of blocks it is asked to `predict`, and then to `update`. Both return the tracks at the
    predicted time. A fix with the id 0 is a new echo. A track is tentative while its id is negative, is
    confirmed by being given a positive one, and is deleted by being left out.
    """

    def predict(self, time_s: float) -> Sequence[TrackState]:
        """Move every track on to `time_s`, and return them all, tentative ones included."""

    def update(self, estimate: Estimate) -> Sequence[TrackState]:
        """Take in the fixes, start, confirm and delete tracks, and return them all."""

    def clear(self) -> None:
        """Drop every track."""
