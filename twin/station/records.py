"""What a station tells those who watch it. A figure that is not known is NaN, never zero.

`elapsed_s` is the time axis throughout: device time, carried on across restarts and reconnections.
A recording has its own, so that a moment of it always has the same time.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from hwif import Beams, Capabilities, Frame
from hwif.arrays import Complex, Real
from twin.sensing import Spectra
from twin.station.readings import Readings, Signal

Traces: TypeAlias = Mapping[str, Real]
"""Columns of one length, `elapsed_s` among them."""
TxState: TypeAlias = Literal["on", "off", "not confirmed"]


@dataclass(frozen=True, eq=False)
class Setup:
    """What changes only when a front end starts."""

    capabilities: Capabilities
    frame: Frame
    range_m: tuple[float, ...]
    """With the two angles, the search volume: each is its least and its greatest."""
    theta_deg: tuple[float, ...]
    phi_deg: tuple[float, ...]
    people: bool = False
    """Whether people are tracked as bodies. The designer and the PEB limit are then not used."""
    room_m: Real | None = None
    """(xyz, 2). The room's least and greatest coordinates, as the operator measured them."""


@dataclass(frozen=True)
class Status:
    """The state of the controller, its source and the transmitter."""

    scenario: str = ""
    front_end: str = ""
    """Its endpoint. Empty for a recording."""
    opening: str = ""
    """What is being opened to take its place."""
    recording: str = ""
    """The file that is being recorded."""
    state: str = "starting"
    """The value of the controller's `State`, once it has one, or "calibrating"."""
    link_error: str = ""
    halted: str = ""
    """Why the loop has stopped, such as a failed device. Empty while it runs."""
    ended: bool = False
    """Whether it stopped at the end of a recording, which can be restarted."""
    tx_on: bool = False
    """What was asked for. `tx` is what the front end reports."""
    paused: bool = False
    time_s: float = math.nan
    """Device time."""
    elapsed_s: float = 0.0
    pace: float = math.nan
    """Device seconds processed per wall second, lately. Lost blocks do not count."""
    blocks: int = 0
    blocks_lost: int = 0
    faults: tuple[str, ...] = ()
    """Which of "lost", "clipped" and "late" befell a block in the last few seconds."""
    design: Mapping[str, Any] = field(default_factory=dict)
    """The scenario's `[design]` table, as it is now."""
    pending: tuple[str, ...] = ()
    """The keys of `design` that are not yet in force at the front end."""
    limits: tuple[str, ...] = ()
    """The controller's standing warnings, each with its cause and remedy."""
    source: str = ""
    """One of "twin", "recording" and "remote"."""
    since_s: float = -math.inf
    """Traces up to this `elapsed_s` are of an earlier source."""
    tx: TxState = "not confirmed"
    """From the newest block, while that is recent."""
    radiated_w: float = math.nan
    """In the strongest slot of that block's beams."""
    arming: str = ""
    """What switching TX on would do, where the front end radiates: its name and the power."""
    calibration: str = ""
    """The name of the calibration in force. Empty if there is none."""
    sounding: str = ""
    """What calibrating would do, where the front end radiates."""
    jumps: int = 0
    """Rises when a recording is opened or sought in. The traces and its events then come anew."""


@dataclass(frozen=True)
class Bookmark:
    """A moment of a recording."""

    elapsed_s: float
    note: str = ""


@dataclass(frozen=True)
class Timeline:
    """Of the recording that is being played. The position is `Status.elapsed_s`."""

    start_s: float
    end_s: float
    """Until all is indexed, it is reckoned as if no more blocks were lost."""
    indexed_s: float
    """A seek up to here is quick. One beyond has to sense all the blocks on its way."""
    speed: float = 1.0
    seeking_s: float | None = None
    """Where a seek is going. Until it arrives, the other topics stay as they were."""
    bookmarks: tuple[Bookmark, ...] = ()
    path: str = ""
    """Of the recording, on the controller's computer."""
    overrides: Mapping[str, Any] = field(default_factory=dict)
    """The `sensing.*` keys with which it was opened."""


@dataclass(frozen=True, eq=False)
class CalibrationRun:
    """A calibration that is being measured, or the latest one. A result is None where it was not measured."""

    stage: Literal["sounding", "waiting", "done", "failed", "cancelled"]
    """While "waiting", TX is off and the reflector must be put in its place."""
    progress: float = 0.0
    error: str = ""
    tx_gains: Complex | None = None
    """(element,). This and the next four are as in `Calibration`."""
    rx_gains: Complex | None = None
    tx_chain_gains: Complex | None = None
    rx_chain_gains: Complex | None = None
    rx_chain_delays_s: Real | None = None
    check_residual: float = math.nan
    power_w: tuple[float, ...] = ()
    """What the SI limit lets out towards the middle of the search volume: without it, and with it."""
    peb_m: tuple[float, ...] = ()
    """The least PEB there, for a target of -20 dBsm, likewise."""


@dataclass(frozen=True, eq=False)
class ElementGains:
    """Each element's own gain as (element,), where the controller has learnt it or been given it."""

    tx: Complex | None = None
    rx: Complex | None = None


@dataclass(frozen=True, eq=False)
class Target:
    """A confirmed track."""

    id: int
    position_m: Real
    velocity_m_s: Real
    covariance: Real
    reflectivity: float
    coasting: bool
    extent_m: float = 0.0
    """The RMS distance of a person's detections from the position, on the floor plan. 0 for a point."""
    detections_m: Real | None = None
    """(detection, xy). Those of a person's newest fix, if that has only just come."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """The room as the controller sees it."""

    elapsed_s: float
    ue_m: Real
    """(xyz,), as the UE reported it. NaN without a report."""
    tracks: tuple[Target, ...]
    fixes_m: Real
    """(fix, xyz). The latest few."""


@dataclass(frozen=True, eq=False)
class Reality:
    """The room as it is, from a front end that knows."""

    elapsed_s: float
    ue_m: Real
    targets_m: Real
    """(target, xyz); NaN while a target is absent."""
    room_m: Real | None = None
    """(xyz, 2). The walls' least and greatest coordinates."""
    furniture_m: Real | None = None
    """(piece, xyz)."""
    scatterers_m: Real | None = None
    """(scatterer, xyz), of every body."""


@dataclass(frozen=True, eq=False)
class Trail:
    """The room in the few seconds before the place of the last seek, oldest first."""

    estimates: tuple[Estimate, ...] = ()
    truths: tuple[Reality, ...] = ()


@dataclass(frozen=True, eq=False)
class MicroDoppler:
    """One block's Doppler spectrum at the range of each track."""

    elapsed_s: float
    tracks: tuple[int, ...]
    """Their ids."""
    step_m_s: float
    """The range rate from one bin to the next. It rises, and is zero at the bin `bins // 2`."""
    power_db: Real
    """(track, bin), over the noise."""


@dataclass(frozen=True, eq=False)
class Design:
    """The last redesign."""

    algorithm: str
    wall_ms: float
    rate_bps_hz: float
    peb_m: float
    peb_met: bool
    binding: tuple[str, ...]
    history: Real
    """(iteration, 2): the rate and the PEB."""


@dataclass(frozen=True)
class Event:
    """A line of the event log. A warning's text gives its cause and what to do."""

    elapsed_s: float
    text: str
    warning: bool = False
    wall_s: float = field(default_factory=time.time, compare=False)
    """When it happened, as `time.time()`. Device time stands still in an outage, and this does not."""
    recorded: bool = False
    """Whether it belongs to that moment of the recording that is being played."""


@dataclass(frozen=True, eq=False)
class Telemetry:
    """The latest of each topic, and what the logs have gained since the last `Telemetry`."""

    run: str = ""
    """Changes when another station answers at the same endpoint."""
    status: Status = field(default_factory=Status)
    setup: Setup | None = None
    beams: Beams | None = None
    """The table in force. While there are tracks, brief search beams are left out."""
    gains: ElementGains | None = None
    spectra: Spectra | None = None
    """Of a recent block. They are worked out only while somebody asks for them."""
    estimate: Estimate | None = None
    design: Design | None = None
    truth: Reality | None = None
    traces: Traces = field(default_factory=dict)
    truth_traces: Traces = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    micro_doppler: tuple[MicroDoppler, ...] = ()
    """Oldest first. They are worked out only while somebody asks for them."""
    calibration: CalibrationRun | None = None
    readings: Readings | None = None
    """Like `signal`, it is worked out only while somebody asks for it."""
    signal: Signal | None = None
    timeline: Timeline | None = None
    trail: Trail | None = None
