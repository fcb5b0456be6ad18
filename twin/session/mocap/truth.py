"""A placed capture, as the truth of each block of one recording."""

from collections.abc import Sequence

import numpy as np

from hwif import Block, Truth
from hwif.arrays import Real
from twin.errors import InputError
from twin.session.mocap.capture import Body, positions_m
from twin.session.mocap.rigid import rotation_matrix
from twin.session.mocap.settings import TruthSection
from twin.session.scoring import PARTIAL
from twin.support.text import quoted

# What a recording's own truth says of its targets, which need not be the capture's.
_OF_TARGETS = ("targets_m", "peb_m", "bodies", "scatterers_m")


def one_clock(times_s: Real) -> int:
    """How many blocks come before the front end's clock first starts anew."""
    back = np.flatnonzero(np.diff(times_s) <= 0)
    return int(back[0]) + 1 if len(back) else len(times_s)


class CaptureTruth:
    """`times_s` are those of all the recording's blocks. Raises `InputError` if the capture covers none."""

    def __init__(self, bodies: Sequence[Body], section: TruthSection, times_s: Real) -> None:
        self._bodies, self._blocks = bodies, len(times_s)
        self._timed, offset_s = one_clock(times_s), section.time_offset_s or 0.0
        times_s = times_s[: self._timed]
        points_m = positions_m(bodies, times_s - offset_s)
        rotation = rotation_matrix(section.rotation_deg or (0, 0, 0))
        self._targets_m = points_m @ rotation.T + (section.offset_m or 0)
        self._seen = np.isfinite(points_m[..., 0])
        if len(times_s) and not self._seen.any():
            first_s, last_s = min(b.times_s[0] for b in bodies), max(b.times_s[-1] for b in bodies)
            raise InputError(
                f"The capture covers no block: it runs from {first_s + offset_s:.3f} to "
                f"{last_s + offset_s:.3f} s, and the recording from {times_s[0]:.3f} to {times_s[-1]:.3f} s. "
                "Add --align, or --set truth.time_offset_s to what must be added to the capture's times."
            )

    def warnings(self) -> list[str]:
        """Which blocks go unscored."""
        texts = [
            f"The capture has {quoted(body.name)} in {count} of {self._blocks} blocks. It is not scored in "
            f"the others, which lie beyond its ends or in gaps of over {body.max_gap_s:.3g} s."
            for body, count in zip(self._bodies, self._seen.sum(0), strict=True)
            if count < self._timed
        ]
        if self._timed < self._blocks:
            texts.append(
                f"The front end's clock starts anew after {self._timed} of {self._blocks} blocks. One time "
                "offset cannot serve both parts, so only the first is scored. Record each part by itself."
            )
        return texts

    def amend(self, first: int, blocks: Sequence[Block], truths: Sequence[Truth]) -> list[Truth]:
        """The blocks' truths with the capture's targets. `first` counts the recording's earlier blocks."""
        own = {truth.sequence: truth.values for truth in truths}
        amended = []
        for index, block in enumerate(blocks, first):
            values = {
                key: value for key, value in own.get(block.sequence, {}).items() if key not in _OF_TARGETS
            }
            if index < self._timed and self._seen[index].any():
                values["targets_m"] = self._targets_m[index]
                if not self._seen[index].all():
                    values[PARTIAL] = np.array(True)
            amended.append(Truth(block.sequence, values))
        return amended
