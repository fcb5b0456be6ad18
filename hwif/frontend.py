"""The one interface behind which a simulation, a recording or a radio stands."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Protocol, Self, runtime_checkable

from hwif.arrays import Complex
from hwif.errors import RefusedError
from hwif.records import Beams, Block, Capabilities, Clock, Frame, Truth


class FrontEnd(ABC):
    """The life cycle is `start`, any of `set_beams`, `set_tx` and `read`, then `stop`, and so again.

    Calls come from one thread at a time.
    """

    @abstractmethod
    def capabilities(self) -> Capabilities:
        """May be called at any time."""

    @abstractmethod
    def start(self, frame: Frame, clock: Clock) -> int:
        """Start streaming, with TX off and no beams, and return the first block's sequence number."""

    @abstractmethod
    def set_beams(self, beams: Beams, at_block: int = 0) -> int:
        """Put `beams` in force from `at_block`, or as soon after as can be, and return that block.

        Tables that wait for that block or a later one are dropped. Earlier ones keep their turn.
        """

    @abstractmethod
    def set_tx(self, on: bool) -> None:
        """Switch the transmitter, from the next block at the latest."""

    @abstractmethod
    def read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        """The oldest unread blocks, in order.

        In real time this waits up to `timeout_s` for the first and returns what is there, maybe nothing.
        In lockstep it advances the device by `max_blocks`. Raises `EOFError` once a finite stream has ended.
        """

    @abstractmethod
    def stop(self) -> None:
        """Switch TX off and stop streaming. Harmless when already stopped."""

    def si_estimate(self) -> Complex | None:
        """H_SI (rx_element, tx_element) as far as it is known; None to assume free space."""
        return None

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        """Work one of the extras that `Capabilities.controls` lists. Arguments are plain data."""
        raise RefusedError(f"This front end has no control {name!r}. Its capabilities list those it has.")

    def close(self) -> None:
        """Stop, and release the device for good."""
        self.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


@runtime_checkable
class TruthSource(Protocol):
    """A front end that also knows what really happened. This travels apart from the blocks."""

    def read_truth(self) -> list[Truth]:
        """The truth of the blocks that `read` last returned; empty where there is none."""
