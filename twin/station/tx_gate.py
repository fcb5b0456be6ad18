"""A waiting "TX off" is obeyed before anything that could switch TX on."""

from collections.abc import Callable, Mapping
from typing import Any

from hwif import Beams, Block, Capabilities, Clock, Frame, FrontEnd, Truth, TruthSource
from hwif.arrays import Complex


class TxGate(FrontEnd):
    """Commands are carried out between steps, but a step itself restores TX after a stall or a lost link.

    `off_waiting` says whether a "TX off" has been received and not yet carried out.
    """

    def __init__(self, front_end: FrontEnd, off_waiting: Callable[[], bool]) -> None:
        self._front_end, self._off_waiting = front_end, off_waiting
        self._on = False

    def capabilities(self) -> Capabilities:
        return self._front_end.capabilities()

    def si_estimate(self) -> Complex | None:
        return self._front_end.si_estimate()

    def start(self, frame: Frame, clock: Clock) -> int:
        self._on = False
        return self._front_end.start(frame, clock)

    def set_tx(self, on: bool) -> None:
        on = on and not self._off_waiting()
        # Until an "off" is confirmed, TX may be on.
        self._on |= on
        self._front_end.set_tx(on)
        self._on = on

    def set_beams(self, beams: Beams, at_block: int = 0) -> int:
        self._obey()
        return self._front_end.set_beams(beams, at_block)

    def read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        self._obey()
        return self._front_end.read(max_blocks, timeout_s)

    def read_truth(self) -> list[Truth]:
        return self._front_end.read_truth() if isinstance(self._front_end, TruthSource) else []

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        self._obey()
        self._front_end.control(name, arguments)

    def stop(self) -> None:
        self._front_end.stop()
        self._on = False

    def _obey(self) -> None:
        """Before each call that a server takes for the end of a stall."""
        if self._on and self._off_waiting():
            self.set_tx(False)
