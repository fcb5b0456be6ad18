"""How many blocks went by while the link was down."""

from dataclasses import dataclass

# Blocks may have waited in queues for this long when the link went down.
_QUEUED_S = 2.0


@dataclass(frozen=True)
class Mark:
    """A place in a stream."""

    sequence: int
    """The next block's."""
    blocks_per_s: float
    wall_s: float


def missed_blocks(before: Mark, after: Mark, live: bool) -> int:
    """By the sequence numbers if they run on. If they began anew, by the wall clock where that is `live`."""
    gap, outage_s = after.sequence - before.sequence, after.wall_s - before.wall_s
    runs_on = gap >= 0 and after.blocks_per_s == before.blocks_per_s
    if not live:
        return gap if runs_on else 0
    if runs_on and gap <= (outage_s + _QUEUED_S) * before.blocks_per_s + 1:
        return gap
    return int(outage_s * before.blocks_per_s)
