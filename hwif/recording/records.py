"""What a recording holds: a header, then starts and reads in the order in which they happened."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from hwif.arrays import Complex
from hwif.records import Block, Capabilities, Frame, Truth


@dataclass(frozen=True, eq=False)
class Header:
    """What holds for the whole recording."""

    capabilities: Capabilities
    frame: Frame
    texts: Mapping[str, str] = field(default_factory=dict)
    """The controller's own notes, such as its scenario. They mean nothing to `hwif`."""
    arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """Likewise, such as its calibration."""


@dataclass(frozen=True, eq=False)
class Start:
    """The recording began, or the front end was started again. Sequence numbers and beam ids begin anew."""

    sequence: int
    """Of the next block, unless that is lost."""
    si_estimate: Complex | None = None


@dataclass(frozen=True, eq=False)
class Read:
    """The blocks that one `FrontEnd.read` returned."""

    blocks: Sequence[Block]
    truths: Sequence[Truth] = ()
    commands: Sequence[str] = ()
    """What an operator did since the read before, in words. They mean nothing to `hwif`."""
