"""Unaligned chains, undone at the edge: the rest of the controller deals in what is truly radiated.

The SI is sounded at the start, at any sign of a relock, and every so often in case there was no sign.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from hwif import Beams, Block, Capabilities, Clock, Frame, FrontEnd
from hwif.arrays import Complex
from twin.control.alignment_beams import alignment_pages
from twin.control.limits import HEADROOM
from twin.control.posing import max_power_w, max_si_w
from twin.control.records import Update
from twin.control.relock_signs import RelockSigns
from twin.control.room_si import heard_w
from twin.control.stream import Stream
from twin.physics.link import power
from twin.sensing.alignment import Alignment, Lock, page_of

# It costs one block, and leaves half a second to be tracking again within 2 s of a relock.
_PERIOD_S = 1.5
# A page is set to this share of the SI limit, and left so within the range. Until it has been heard, it is
# this much fainter, which allows for the unknown gains. So is its power always.
_SHARE, _LEFT_WITHIN, _UNHEARD = 0.85, (0.7, 0.97), 0.125
# The peak of I or Q over the mean power, by whether the band is wide: of 64-QAM, and five deviations.
_CREST = {False: 2.5, True: 12.5}
# Pages that are sent ahead at once, and the blocks after the last by which they count as lost.
_PAGES_AHEAD, _OVERDUE_BLOCKS = 16, 2

_ALIGNED = "The RF chains are aligned on the SI."
_RELOCKED_SINCE = "The RF chains have had a relock since the calibration, and are realigned on the SI."
_RELOCKED = (
    "A relock has changed the RF chains' gains. They are realigned on the SI, and tracks start afresh. "
    "If it recurs, check the oscillators' reference."
)
_FAILED = (
    "The RF chains are not aligned, and the SI does not follow its model well enough to align them. No "
    "tracks are given, and only faint soundings are sent. Run `fdtwin calibrate` with a reflector."
)
_NOT_RECORDED = (
    "No tracks are given, because these blocks hold no sounding that aligns the RF chains. "
    "Record from the start of a run, after `fdtwin calibrate` if the run asks for it."
)
_ASSUMED = (
    "The SI is too faint to realign the RF chains on, so their calibrated gains are assumed. If the "
    "oscillators have locked anew since then, tracks are wrong: run `fdtwin calibrate` again."
)


class Precoded(FrontEnd):
    """Divides each precoder by the TX chains' gains. Every other call passes as it is."""

    def __init__(self, front_end: FrontEnd, capabilities: Capabilities) -> None:
        self._front_end, self._declared = front_end, capabilities
        self.alignment: Alignment | None = None
        self.last: Beams | None = None
        """As it was sent."""

    def set_beams(self, beams: Beams, at_block: int = 0) -> int:
        if self.alignment is not None:
            precoder = beams.precoder / self.alignment.tx_gains
            # The front end checks its rating without the gains. All slots are scaled alike, as codes need.
            nominal_w = float(power(self._declared.tx.radiate(beams.tx, precoder)).max())
            room = min(1.0, HEADROOM * self._declared.max_power_w / (nominal_w + 1e-300))
            beams = self.last = replace(beams, precoder=precoder * room**0.5)
        return self._front_end.set_beams(beams, at_block)

    def capabilities(self) -> Capabilities:
        return self._front_end.capabilities()

    def si_estimate(self) -> Complex | None:
        return self._front_end.si_estimate()

    def start(self, frame: Frame, clock: Clock) -> int:
        return self._front_end.start(frame, clock)

    def set_tx(self, on: bool) -> None:
        self._front_end.set_tx(on)

    def read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        return self._front_end.read(max_blocks, timeout_s)

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        self._front_end.control(name, arguments)

    def stop(self) -> None:
        self._front_end.stop()


class Realigner:
    """Decides when the SI is sounded, and keeps the planner waiting meanwhile."""

    def __init__(self, front_end: FrontEnd, precoded: Precoded, stream: Stream, alignment: Alignment) -> None:
        self._front_end, self._precoded, self._stream = front_end, precoded, stream
        self._alignment = precoded.alignment = alignment
        declared, frame = stream.capabilities, stream.frame
        self._pages = alignment_pages(stream.hardware, frame.slots) if declared.steerable else []
        self._load_blocks = max(1, math.ceil(declared.load_s * frame.blocks_per_s))
        self._sent: dict[int, tuple[tuple[float, float], Beams]] = {}
        """Each page with the limits that it was made for. It keeps its id for as long as they hold."""
        self._seen: tuple[int, int, Beams] | None = None
        self._signs = RelockSigns(stream)
        self._since_s, self._time_s = math.inf, 0.0
        self._due_s, self._share = -math.inf, _UNHEARD
        self._awaited: tuple[int, int] | None = None
        """The last page that was sent, and its block."""
        self._interrupted, self._renewals, self._relocks, self._told = False, 0, 0, False
        self._resumes = self._limits_w()
        """The limits under which the table that was interrupted may come back."""

    @property
    def limits(self) -> tuple[str, ...]:
        if self._alignment.harmless:
            return ()
        if not (self._pages or self._alignment.usable) and self._time_s - self._since_s > 2 * _PERIOD_S:
            return (_NOT_RECORDED,)
        return {Lock.FAILED: (_FAILED,), Lock.ASSUMED: (_ASSUMED,)}.get(self._alignment.lock, ())

    def as_radiated(self, blocks: Sequence[Block]) -> Sequence[Block]:
        """Blocks under one table, with the TX chains' gains in its precoder."""
        if (beams := blocks[0].beams) is None or page_of(beams):
            return blocks
        if self._seen is None or self._seen[:2] != (beams.id, self._alignment.renewals):
            radiated = replace(beams, precoder=beams.precoder * self._alignment.tx_gains)
            self._seen = beams.id, self._alignment.renewals, radiated
        return [replace(block, beams=self._seen[2]) for block in blocks]

    def excuses(self, time_s: float) -> bool:
        """Whether an SI over its limit is answered by a sounding, so that the power need not be cut."""
        return self._interrupted or self._signs.heeds("loud", time_s)

    def listen(self, update: Update) -> None:
        """Take in the last block of a batch."""
        block = update.block
        self._since_s, self._time_s = min(self._since_s, block.time_s), block.time_s
        if not self._pages or block.beams is None:
            return
        if (page := page_of(block.beams)) is None:
            if block.symbols.any() and self._signs.observe(update, self._limits_w()[1]):
                self._due_s = -math.inf
            return
        if block.symbols.any():
            self._level(block, page[0])
        if self._awaited is not None and page[0] == self._awaited[0]:
            self._awaited = None

    def _level(self, block: Block, page: int) -> None:
        """Set the pages' power by what one has heard."""
        if page not in self._sent or block.beams is None or block.beams.id != self._sent[page][1].id:
            return
        if block.clipped:
            self._share, self._due_s = self._share * _UNHEARD, -math.inf
            return
        loudest_w = heard_w(block, self._stream.frame, self._stream.capabilities.settle).sum(0).max()
        over = float(loudest_w) / self._page_limits_w()[1]
        # Only a lone page has heard every chain, and so may be raised.
        if over > _LEFT_WITHIN[1] or (len(self._pages) == 1 and over < _LEFT_WITHIN[0]):
            self._share = min(self._share * _SHARE / (over + 1e-30), 1 / _UNHEARD)

    def news(self) -> list[tuple[str, bool]]:
        """Notices since the last call, each with whether it is a warning."""
        alignment, relocked = self._alignment, self._alignment.relocks > self._relocks
        if alignment.lock is not Lock.ALIGNED or (self._told and not relocked):
            return []
        first, self._told, self._relocks = not self._told, True, alignment.relocks
        return [(_RELOCKED, True) if not first else (_RELOCKED_SINCE if relocked else _ALIGNED, False)]

    def sounding(self, time_s: float) -> bool:
        """Send whatever pages are due. While this is True, no other table may be sent."""
        stream, alignment = self._stream, self._alignment
        if self._awaited is not None and stream.sequence <= self._awaited[1] + _OVERDUE_BLOCKS:
            return True
        missing = [page for page in range(len(self._pages)) if page not in alignment.sweep]
        if alignment.sweep:
            self._send(missing[:_PAGES_AHEAD])
            return True
        if not alignment.usable or alignment.settling or time_s >= self._due_s or self._awaited is not None:
            lone = stream.capabilities.tx.chains == stream.capabilities.rx.chains == 1
            # The phase of a lone pair of chains moves no track, so it can wait for a sign.
            self._due_s = math.inf if lone else time_s + _PERIOD_S
            self._send([0])
            return True
        tables = stream.planner.tables
        if alignment.renewals != self._renewals:
            self._renewals = alignment.renewals
            self._signs.restart(time_s)
            stream.planner.change(tables.design, tables.gain)
        elif self._interrupted and self._precoded.last is not None and self._resumes == self._limits_w():
            self._front_end.set_beams(self._precoded.last, stream.sequence)
        self._interrupted = False
        return False

    def _limits_w(self) -> tuple[float, float]:
        design, declared = self._stream.planner.tables.design, self._stream.capabilities
        return max_power_w(design, declared), max_si_w(design, declared)

    def _page_limits_w(self) -> tuple[float, float]:
        (power_w, si_w), stream = self._limits_w(), self._stream
        unclipped_w = stream.capabilities.full_scale_w / _CREST[stream.frame.subcarriers > 1]
        return stream.planner.tables.gain * power_w, stream.planner.tables.gain * min(si_w, unclipped_w)

    def _send(self, pages: Sequence[int]) -> None:
        tables, at = self._stream.planner.tables, self._stream.sequence
        if not self._interrupted:
            self._interrupted, self._resumes = True, self._limits_w()
        power_w, si_w = self._page_limits_w()
        limits_w = _UNHEARD * power_w, self._share * si_w
        for page in pages:
            if page not in self._sent or self._sent[page][0] != limits_w:
                beams = replace(self._pages[page].within(*limits_w), id=tables.next_id)
                self._sent[page], tables.next_id = (limits_w, beams), tables.next_id + 1
            at = self._front_end.set_beams(self._sent[page][1], at)
            self._awaited, at = (page, at), at + self._load_blocks
