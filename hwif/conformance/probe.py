"""A front end under test, with a record of what it has promised."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from hwif.arrays import Complex, Real
from hwif.conformance.coupling import free_space
from hwif.errors import RefusedError
from hwif.frontend import FrontEnd
from hwif.records import Beams, Block, Capabilities, Clock, Frame

PATIENCE_S = 15.0
MAX_SI_W = 1e-6
"""The paper's limit on the SI at the RX chains."""
DEVIATIONS = 5.0
"""A measured value may lie this many deviations from what is declared."""
CALIBRATE = "Then run fdtwin calibrate."
_RATES = (100.0, 50.0, 25.0, 20.0, 10.0, 5.0, 2.0, 1.0)


class Breach(Exception):
    """The front end broke the contract."""


class Inapplicable(Exception):
    """The check cannot be made on this front end."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Breach(otherwise)


def refused(what: str, call: Callable[..., object], *arguments: object) -> None:
    try:
        call(*arguments)
    except RefusedError:
        return
    raise Breach(f"It accepted {what}. Raise RefusedError.")


def modest_frame(declared: Capabilities) -> Frame:
    """The default frame, stretched as far as the front end needs."""
    slots = min(4, declared.max_slots)
    dwell = max(5, declared.min_dwell, 2 * declared.settle + 1)
    symbols = slots * dwell * max(2, 200 // (slots * dwell))
    fastest = declared.sample_rate_hz / symbols
    return Frame(symbols, slots, dwell, next((rate for rate in _RATES if rate <= fastest / 2), fastest))


class Probe:
    """Every block that passes through is checked for its form and its order.

    Nothing here depends on how fast this process runs: moments are told by sequence numbers alone.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        clock: Clock,
        frame: Frame | None,
        power_w: float,
        max_si_w: float = MAX_SI_W,
    ) -> None:
        self.front_end, self.clock, self.max_si_w = front_end, clock, max_si_w
        self.declared = front_end.capabilities()
        self.frame = frame or modest_frame(self.declared)
        self.power_w = min(power_w, self.declared.max_power_w)
        self.rng = np.random.default_rng(0)
        self.notice = math.ceil(self.declared.load_s * self.frame.blocks_per_s) + 1
        """The blocks that new beams may take to load."""
        self.next = 0
        """The sequence number of the first unread block."""
        self._promises: list[tuple[int, Beams]] = []
        self._last_id = 0

    @property
    def has_codebook(self) -> bool:
        return self.declared.tx.codebook is not None or self.declared.rx.codebook is not None

    @property
    def offsets_hz(self) -> Real:
        """(tone,), from the carrier."""
        return (np.arange(self.frame.subcarriers) - (self.frame.subcarriers - 1) / 2) * self.frame.spacing_hz

    @cached_property
    def coupling(self) -> Complex:
        """H_SI as declared. An unusable estimate, which the check `blocks` reports, counts as none."""
        estimate, shape = self.front_end.si_estimate(), (self.declared.rx.elements, self.declared.tx.elements)
        if estimate is None or np.shape(estimate) != shape or not np.isfinite(estimate).all():
            return free_space(self.declared)
        return np.asarray(estimate, complex)

    def start(self) -> int:
        first = self.front_end.start(self.frame, self.clock)
        require(_whole(first) and first >= 0, f"start returned {first!r}. Return the first sequence number.")
        self.next, self._promises = first, []
        return first

    def set_beams(self, beams: Beams, at_block: int = 0) -> int:
        """Send the table under a new id, and return the block promised."""
        self._last_id += 1
        beams = replace(beams, id=self._last_id, label=f"conform {self._last_id}")
        promised = self.front_end.set_beams(beams, at_block)
        require(_whole(promised), f"set_beams returned {promised!r}. Return a block's sequence number.")
        earliest = max(at_block, self.next)
        require(
            promised >= earliest,
            f"set_beams(at_block={at_block}) promised block {promised}. The earliest possible is {earliest}.",
        )
        require(
            promised <= earliest + self.notice + 2 * PATIENCE_S * self.frame.blocks_per_s,
            f"set_beams promised block {promised} at block {self.next}. Count in this stream's blocks.",
        )
        self._promises = [entry for entry in self._promises if entry[0] < promised] + [(promised, beams)]
        return promised

    def promised(self, block: Block) -> Beams | None:
        return next((beams for at, beams in reversed(self._promises) if at <= block.sequence), None)

    def read(self, count: int) -> list[Block]:
        """One read that gives something."""
        deadline = time.monotonic() + PATIENCE_S + (self.notice + 2) / self.frame.blocks_per_s
        while True:
            overdue = time.monotonic() > deadline
            if blocks := self.front_end.read(count, 0.1):
                break
            require(not overdue, f"No block came for {PATIENCE_S:g} s. Check the device's stream.")
            time.sleep(0.001)
        require(len(blocks) <= count, f"read gave {len(blocks)} blocks for max_blocks = {count}.")
        for block in blocks:
            self._inspect(block)
        return blocks

    def read_from(self, first: int, count: int) -> list[Block]:
        """At least `count` blocks from the number `first` on."""
        kept: list[Block] = []
        while len(kept) < count:
            wanted = min(max(first - self.next, 0) + count - len(kept), 64)
            kept += [block for block in self.read(wanted) if block.sequence >= first]
        return kept

    def hold(self, beams: Beams, count: int = 3) -> list[Block]:
        """Blocks from well after a table was due, so that they show it even on a driver that is late."""
        due = self.set_beams(beams)
        blocks = self.read_from(due + 3, count)
        deadline = time.monotonic() + PATIENCE_S
        while not all(same_table(block.beams, self.promised(block)) for block in blocks):
            require(
                time.monotonic() < deadline and self.next < due + 10 * (self.notice + count) + 100,
                f"Block {blocks[-1].sequence} does not carry the table promised for block {due}. "
                "Give each block the Beams in force, with their id and label.",
            )
            blocks = self.read_from(self.next + 2, count)
        return blocks

    def _inspect(self, block: Block) -> None:
        require(isinstance(block, Block), f"read gave a {type(block).__name__}. Return hwif.Block records.")
        require(
            _whole(block.sequence) and block.sequence >= self.next,
            f"Block {block.sequence} came when {self.next} was due. Number each block once, in order.",
        )
        self.next = block.sequence + 1
        symbols = (self.frame.symbols, *self.frame.tone_axis)
        for name, shape in (("samples", (self.declared.rx.chains, *symbols)), ("symbols", symbols)):
            array = getattr(block, name)
            require(isinstance(array, np.ndarray), f"Block.{name} is a {type(array).__name__}, not an array.")
            require(array.shape == shape, f"Block.{name} has the shape {array.shape}. It must be {shape}.")
            require(array.dtype == np.complex64, f"Block.{name} is {array.dtype}. It must be complex64.")
            require(np.isfinite(array).all(), f"Block.{name} holds NaN or infinity.")


def same_table(one: Beams | None, other: Beams | None) -> bool:
    if one is None or other is None:
        return one is other
    pairs = ((one.tx, other.tx), (one.precoder, other.precoder), (one.rx, other.rx))
    return (one.id, one.label) == (other.id, other.label) and all(
        a.shape == b.shape and np.allclose(a, b, 1e-4, 1e-4 * np.abs(b).max()) for a, b in pairs
    )


def _whole(value: object) -> bool:
    return isinstance(value, int | np.integer)
