"""The timetable of beam tables, and the thread that does all the waiting for SCPI.

Blocks are counted here as they are sent: block n starts at sample n × period of the transmit stream.
"""

import math
import threading
from collections import deque
from dataclasses import dataclass

from hwif.drivers.gnuradio.instrument import Instrument
from hwif.errors import FrontEndError, RefusedError
from hwif.records import Beams

_MAX_WAITING = 256
_HEARTBEAT_S = 0.1
_POLL_S = 0.001
# How long RF-off waits for its turn. A sound exchange takes milliseconds.
_OFF_PATIENCE_S = 0.2


@dataclass(eq=False)
class Table:
    beams: Beams
    block: int
    """Where it is due and, once committed, where it really starts."""
    promised: int
    """The sequence number that the controller was given."""
    sample: int = 0
    late: bool | None = None
    """Settled when its first block comes back."""


@dataclass(frozen=True)
class Order:
    """What to send in one block."""

    table: Table | None
    lit: bool
    torn: bool = False
    """The table changes within the block."""


class Sequencer:
    """The beam controller holds the table in force and one more, so a load waits for the last commit.

    No block is sent while its table is in doubt: a precoder under the wrong table could radiate too much.
    """

    def __init__(self, instrument: Instrument, period: int, length: int, load: int, spacing: int) -> None:
        """`load` is the blocks that a table takes to load, and `spacing` the fewest between two tables.

        A block's symbols take the first `length` samples of its `period`.
        """
        self._instrument, self._period, self._length = instrument, period, length
        self._load, self._spacing = load, spacing
        lock = threading.RLock()
        self._changed, self._rf_changed = threading.Condition(lock), threading.Condition(lock)
        self._waiting: deque[Table] = deque()
        self._committed: deque[Table] = deque()
        self._current: Table | None = None
        self._taken: Table | None = None
        self._doubt: int | None = None
        self._wanted = self._rf_on = self._ending = False
        self._rf_may_be_on = False
        """From sending RF-on until RF-off has been acknowledged."""
        self._overtaken = False
        """RF-off went over a second connection, so the state that is wanted must be sent again."""
        self._position = 0
        self.head = 0
        """The next block to be sent."""

    @property
    def tx_wanted(self) -> bool:
        return self._wanted

    def schedule(self, beams: Beams, at_block: int, skipped: int) -> int:
        """As `FrontEnd.set_beams`. A block's sequence number is `skipped` above its count here."""
        with self._changed:
            block = max(at_block - skipped, self.head + self._load)
            earlier = deque(table for table in self._waiting if table.block < block)
            if len(earlier) >= _MAX_WAITING:
                raise RefusedError(f"{len(earlier)} beam tables are waiting already. Read some blocks first.")
            if (before := earlier[-1] if earlier else self._taken) is not None:
                block = max(block, before.block + self._spacing)
            earlier.append(Table(beams, block, block + skipped))
            self._waiting = earlier
            self._changed.notify()
            return block + skipped

    def set_tx(self, on: bool) -> None:
        with self._changed:
            self._wanted = on
            self._changed.notify()
            self._rf_changed.notify()

    def next_order(self) -> Order | None:
        """Advance by a block. None while a commit for that block has yet to be read back."""
        with self._changed:
            if self._doubt is not None and self.head >= self._doubt:
                return None
            while self._committed and self._committed[0].block <= self.head:
                self._current = self._committed.popleft()
            start = self.head * self._period
            torn = bool(self._committed) and self._committed[0].sample < start + self._length
            self.head += 1
            if self._waiting:
                self._changed.notify()
            lit = self._wanted and self._rf_on and self._current is not None and not torn
            return Order(self._current, lit, torn)

    def end(self) -> None:
        with self._changed:
            self._ending = True
            self._changed.notify()
            self._rf_changed.notify()

    def note_rf_settled(self) -> None:
        """RF is off, or nothing more can be done about it."""
        with self._changed:
            self._rf_may_be_on = False
            self._rf_changed.notify()

    def guard(self) -> None:
        """On a thread of its own: let RF-off overtake an exchange that keeps it waiting."""

        def owed() -> bool:
            return self._rf_may_be_on and (self._ending or not self._wanted)

        while True:
            with self._rf_changed:
                self._rf_changed.wait_for(lambda: owed() or self._ending)
                if not owed():
                    return
                if self._rf_changed.wait_for(lambda: not owed(), _OFF_PATIENCE_S):
                    continue
            self._instrument.switch_off_aside()
            with self._rf_changed:
                self._overtaken = True
                self._changed.notify()
                self._rf_changed.wait_for(lambda: not owed())

    def run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(
                    lambda: self._ending or self._must_switch() or self._due(), _HEARTBEAT_S
                )
                if self._ending:
                    return
                wanted, due = self._wanted, self._due()
                free = self._taken is None or self._position > self._taken.sample
                switching = self._must_switch()
                if switching:
                    self._rf_on = self._overtaken = False
                    self._rf_may_be_on |= wanted
                elif due and free:
                    self._taken = self._waiting.popleft()
            if switching:
                self._instrument.switch(wanted)
                self._rf_on = wanted
                if not wanted:
                    self.note_rf_settled()
            elif due and free and self._taken is not None:
                self._install(self._taken)
            else:
                self._locate()
                if due and self._taken is not None and self._position <= self._taken.sample:
                    with self._changed:
                        self._changed.wait(_POLL_S)

    def _must_switch(self) -> bool:
        return self._wanted != self._rf_on or self._overtaken

    def _due(self) -> bool:
        # Not sooner: the controller may still replace a table that is further off.
        return bool(self._waiting) and self._waiting[0].block <= self.head + self._load

    def _install(self, table: Table) -> None:
        self._instrument.load(table.beams, lambda: not self._ending)
        with self._changed:
            if self._ending:
                return
            self._doubt = max(table.block, self.head)
            asked = self._doubt * self._period
        sample = self._instrument.commit(asked)
        if sample < asked:
            raise FrontEndError(
                f"The beam controller committed a table at sample {sample}, before the {asked} asked for. "
                "Check scpi.commands.commit and committed."
            )
        with self._changed:
            table.sample, table.block = sample, math.ceil(sample / self._period)
            self._committed.append(table)
            self._doubt = None

    def _locate(self) -> None:
        self._position = self._instrument.position()
        if self._position > (sent := self.head * self._period):
            raise FrontEndError(
                f"The sequencer has counted {self._position} samples, but only {sent} were sent. "
                "It must count from its arming, and only while the SDR transmits."
            )
