"""The simulated node as a front end."""

import math
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, get_args

import numpy as np
from pydantic import ValidationError

from hwif import (
    Architecture,
    Beams,
    Block,
    Capabilities,
    Clock,
    Frame,
    FrontEnd,
    RefusedError,
    Truth,
    check_beams,
    check_frame,
)
from hwif.arrays import Complex, Real
from twin.node.air import Air
from twin.node.clock import DeviceClock
from twin.node.hardware import NodeSection
from twin.node.impairments import ImpairmentsSection
from twin.node.modulation import draw_symbols
from twin.node.motion import Motion, Waypoints
from twin.node.person import Person
from twin.node.scene import Scene
from twin.physics import Band

# In real time, unread blocks older than this are lost, as a radio's buffer would lose them.
_BUFFER_S = 0.5
_STRAINED_S = 0.1
_MAX_WAITING_TABLES = 256
_CARRY_SPEED_M_S = 1.0
# Blocks are simulated together up to this many samples, which still fit the processor's cache.
_RUN_SAMPLES = 8000


@dataclass
class _Stream:
    frame: Frame
    clock: Clock
    sequence: int
    beams: Beams | None = None
    tx_on: bool = False
    skipped_at: float = -math.inf
    tables: deque[tuple[int, Beams]] = field(default_factory=deque)


class Twin(FrontEnd):
    """One seed gives one stream, however it is read. Device time starts at the first `start`."""

    def __init__(
        self, node: NodeSection, scene: Scene, impairments: ImpairmentsSection | None = None, seed: int = 0
    ) -> None:
        self._scene, self._seed = scene, seed
        self._impairments = impairments or ImpairmentsSection()
        self._clock = DeviceClock()
        self._paused = False
        self._stream: _Stream | None = None
        self._truths: list[Truth] = []
        self._build(node)

    def _build(self, node: NodeSection) -> None:
        self._node = node
        self._air = Air(node, self._scene, self._impairments, self._seed)
        self._capabilities = self._air.capabilities

    def capabilities(self) -> Capabilities:
        return self._capabilities

    def si_estimate(self) -> Complex:
        return self._air.si_estimate

    def start(self, frame: Frame, clock: Clock) -> int:
        check_frame(self._capabilities, frame, clock)
        self._air.tune(Band.of(frame), frame.symbols, self._clock.now_s(), frame.slots)
        now_s = self._clock.now_s()
        self._clock.set(now_s, running=clock == "realtime" and not self._paused)
        self._stream = _Stream(frame, clock, math.ceil(now_s * frame.blocks_per_s - 1e-6))
        self._offsets_s = (np.arange(frame.symbols) + 0.5) / self._node.bandwidth_hz
        self._slots = frame.slot_of_symbol
        tx, rx = self._capabilities.tx, self._capabilities.rx
        self._idle = Beams(
            tx.gains(np.zeros((frame.slots, tx.elements, tx.links))),
            np.zeros((frame.slots, tx.chains), complex),
            rx.gains(np.zeros((frame.slots, rx.elements, rx.links))),
        )
        return self._stream.sequence

    def stop(self) -> None:
        self._stream = None

    def set_beams(self, beams: Beams, at_block: int = 0) -> int:
        stream = self._started()
        check_beams(self._capabilities, stream.frame, beams)
        begun = math.ceil(self._clock.now_s() * stream.frame.blocks_per_s - 1e-6)
        at_block = max(at_block, stream.sequence, begun)
        earlier = deque(entry for entry in stream.tables if entry[0] < at_block)
        if len(earlier) >= _MAX_WAITING_TABLES:
            raise RefusedError(f"{len(earlier)} beam tables are waiting already. Read some blocks first.")
        stream.tables = earlier
        stream.tables.append((at_block, beams))
        return at_block

    def set_tx(self, on: bool) -> None:
        if on or self._stream is not None:
            self._started().tx_on = on

    def read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        stream = self._started()
        self._truths = []
        if stream.clock == "lockstep" and not self._paused:
            blocks: list[Block] = []
            # Where an event drops blocks, lockstep goes on to those after the gap.
            while len(blocks) < max_blocks:
                self._skip_drops(stream)
                blocks += self._produce(stream, max_blocks - len(blocks))
            self._clock.set(stream.sequence / stream.frame.blocks_per_s, running=False)
            return blocks
        rate, length_s = stream.frame.blocks_per_s, stream.frame.symbols / self._node.bandwidth_hz
        wait_s = stream.sequence / rate + length_s - self._clock.now_s()
        if wait_s > 1e-9 and timeout_s > 0:
            time.sleep(min(wait_s, timeout_s) if self._clock.running else timeout_s)
        ready = math.floor((self._clock.now_s() - length_s) * rate + 1e-6) + 1
        # A twin that cannot keep up stays near the present, so that beams still arrive in time.
        strained = stream.sequence - stream.skipped_at < _BUFFER_S * rate
        if ready - stream.sequence > math.ceil((_STRAINED_S if strained else _BUFFER_S) * rate):
            stream.skipped_at = stream.sequence = ready - math.ceil(_STRAINED_S / 2 * rate)
        return self._produce(stream, min(max_blocks, ready - stream.sequence))

    def read_truth(self) -> list[Truth]:
        return self._truths

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        if name == "move":
            self._move(arguments.get("body"), arguments.get("position_m"))
        elif name == "reflector":
            self._place(arguments.get("position_m"), arguments.get("rcs_dbsm", 10))
        elif name == "architecture":
            self._rebuild(arguments.get("name"))
        elif name == "pause":
            self._paused = bool(arguments.get("on", True))
            realtime = self._stream is not None and self._stream.clock == "realtime"
            self._clock.set(self._clock.now_s(), running=realtime and not self._paused)
        elif name == "step":
            if not self._paused:
                raise RefusedError("Only a paused twin can step. Pause it first.")
            self._clock.set(self._clock.now_s() + 1 / self._started().frame.blocks_per_s, running=False)
        elif name == "restart":
            self.stop()
            self._clock.set(0.0, running=False)
            self._build(self._node)
        else:
            super().control(name, arguments)

    def _started(self) -> _Stream:
        if self._stream is None:
            raise RefusedError("The twin is not streaming. Call start first.")
        return self._stream

    def _skip_drops(self, stream: _Stream) -> None:
        rate = stream.frame.blocks_per_s
        for event in self._scene.events:
            if event.kind == "drop" and event.lasts(stream.sequence / rate):
                end_s = event.time_s + (event.duration_s or 0)
                stream.sequence = max(stream.sequence, math.floor(end_s * rate) - 1)

    def _produce(self, stream: _Stream, count: int) -> list[Block]:
        """The next `count` blocks, in runs that share their beams and the events in force."""
        frame, events = stream.frame, self._scene.events

        def setting(sequence: int) -> tuple[Beams | None, list[tuple[bool, bool]]]:
            while stream.tables and stream.tables[0][0] <= sequence:
                stream.beams = stream.tables.popleft()[1]
            middle_s = sequence / frame.blocks_per_s + frame.symbols / self._node.bandwidth_hz / 2
            return stream.beams, [(event.begun(middle_s), event.lasts(middle_s)) for event in events]

        blocks: list[Block] = []
        first, stream.sequence = stream.sequence, stream.sequence + max(count, 0)
        most = max(1, _RUN_SAMPLES // (frame.symbols * frame.subcarriers * self._capabilities.rx.chains))
        for (beams, phases), group in groupby(range(first, stream.sequence), setting):
            sequences = list(group)
            if not any(
                lasts and event.kind == "drop" for event, (_, lasts) in zip(events, phases, strict=True)
            ):
                for start in range(0, len(sequences), most):
                    blocks += self._run(stream, beams, sequences[start : start + most])
        return blocks

    def _run(self, stream: _Stream, beams: Beams | None, sequences: list[int]) -> list[Block]:
        rngs = [np.random.default_rng([self._seed, 1, sequence]) for sequence in sequences]
        shape = (stream.frame.symbols, *stream.frame.tone_axis)
        symbols = np.array([draw_symbols(self._node.modulation, shape, rng) for rng in rngs])
        if not stream.tx_on or beams is None:
            symbols = np.zeros_like(symbols)
        times_s = np.array(sequences)[:, None] / stream.frame.blocks_per_s + self._offsets_s
        received = self._air.receive(beams or self._idle, times_s, self._slots, symbols, rngs)
        middles_s = ((times_s[:, 0] + times_s[:, -1]) / 2).tolist()
        self._truths += [
            Truth(sequence, got.truth) for sequence, got in zip(sequences, received, strict=True)
        ]
        return [
            Block(sequence, middle_s, got.samples, sent, beams, got.ue, got.clipped)
            for sequence, middle_s, sent, got in zip(sequences, middles_s, symbols, received, strict=True)
        ]

    def _rebuild(self, architecture: object) -> None:
        if architecture not in get_args(Architecture):
            raise RefusedError(f"There is no architecture {architecture!r}. Use fcps, pcps, pcm or fda.")
        if not self._node.rewirable:
            raise RefusedError(
                "This node's panels have an architecture or a codebook of their own. Change them in the "
                "scenario."
            )
        try:
            # The panels' tables are passed whole, so that their files are not read again.
            keys = {"architecture": architecture, "tx": self._node.tx, "rx": self._node.rx}
            node = NodeSection.model_validate(self._node.model_dump() | keys)
        except ValidationError as error:
            reason = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise RefusedError(f"These panels cannot be {architecture}: {reason}.") from None
        motions = self._air.motions
        self.stop()
        self._build(node.for_band(self._node.band_hz))
        self._air.motions = motions

    def _place(self, position_m: Any, rcs_dbsm: Any) -> None:
        """Set up a calibration reflector, or with no position take it away."""
        if not (isinstance(rcs_dbsm, int | float) and -100 <= rcs_dbsm <= 60):
            raise RefusedError("rcs_dbsm must be a number from -100 to 60.")
        self._air.place_reflector(None if position_m is None else _in_front(position_m), rcs_dbsm)

    def _move(self, body: object, position_m: Any) -> None:
        """Carry a body to a place at walking pace, so that its echo stays physical, and leave it there."""
        motions = self._air.motions
        bodies = [(i - 1 if i else "ue", i, motion) for i, motion in enumerate(motions) if motion is not None]
        if body not in (names := [name for name, _, _ in bodies]):
            raise RefusedError(f"There is no body {body!r}. Use one of {names}.")
        goal_m = _in_front(position_m)
        if self._scene.room is not None and not self._scene.room.holds(goal_m):
            raise RefusedError(f"That place is outside the room. Keep within {self._scene.room.box_m} m.")
        _, index, motion = bodies[names.index(body)]
        motions[index] = _carry(motion, self._clock.now_s(), goal_m)


def _in_front(position_m: Any) -> Real:
    try:
        point_m = np.array(position_m, float).reshape(3)
    except (TypeError, ValueError):
        raise RefusedError("position_m must be three numbers: x, y and z in metres.") from None
    if not (np.abs(point_m).max() < 1e4 and point_m[1] >= 0.1):
        raise RefusedError("That place is not in front of the panels. Keep y between 0.1 m and 10 km.")
    return point_m


def _carry(motion: Motion, now_s: float, goal_m: Real) -> Motion:
    if isinstance(motion, Person):
        return motion.sent_to(goal_m, now_s, _CARRY_SPEED_M_S)
    start_m = motion.at(np.array([now_s]))[0]
    duration_s = max(float(np.linalg.norm(goal_m - start_m)) / _CARRY_SPEED_M_S, 0.1)
    return Waypoints(np.array([now_s, now_s + duration_s]), np.array([start_m, goal_m]))
