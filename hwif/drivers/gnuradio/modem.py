"""What the framer needs of a waveform: symbols to the SDR's samples, and back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hwif.arrays import Complex
from hwif.records import Frame


@dataclass(frozen=True, eq=False)
class Heard:
    samples: Complex
    """As `Block.samples`."""
    matches: bool = False
    """They carry the symbols that were sent."""
    whole: bool = False
    """They do so to the block's end."""
    quiet: bool = False
    """They hold little more than noise."""
    retime: int = 0
    """If not 0, the rest is void: cut the block again, this many samples later."""


class Modem(ABC):
    """One run's waveform. Each symbol keeps to its own `step` samples, so none reaches the next slot's beams.

    Received samples are (rx_chain, sample) in √W. A block's come with `margin` more on either side.
    """

    peak: float
    """The largest sample that a symbol of unit power gives."""
    margin = 0

    def __init__(self, frame: Frame, period: int, step: int, settle: int, noise_w: float) -> None:
        """`period` is in samples, and `noise_w` is that of one of the SDR's samples."""
        self.frame, self.period, self.step, self.noise_w = frame, period, step, noise_w
        self.length = frame.symbols * step
        self.settled = np.arange(frame.symbols) % frame.dwell >= settle

    @abstractmethod
    def shape(self, symbols: Complex) -> Complex:
        """The samples (symbol, step) of unit mean power that carry `symbols`."""

    @abstractmethod
    def dark(self, received: Complex) -> Complex:
        """`Block.samples` of a block in which nothing was sent."""

    @abstractmethod
    def hear(self, received: Complex, symbols: Complex, precoder: Complex) -> Heard:
        """A block in which `symbols` were sent through `precoder` (slot, tx_chain)."""

    @abstractmethod
    def locate(self, received: Complex, sent: Sequence[Complex], origin: int) -> int | None:
        """The loop's delay in whole samples, or None if `received` carries none of the blocks `sent`.

        `origin` is the delay if `received` starts just where the first of those blocks does.
        """
