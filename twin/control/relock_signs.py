"""What suggests, in the ordinary blocks, that the oscillators have locked anew.

A false alarm costs one block, so any one sign is enough.
"""

import math
from collections import deque
from statistics import median

import numpy as np

from hwif import Block
from hwif.arrays import Complex
from twin.control.records import Update
from twin.control.room_si import slot_masks
from twin.control.stream import Stream
from twin.physics.link import power
from twin.sensing.pipeline import TRACK

# A sign counts if it was absent for this long. One that lasts has some other cause.
_QUIET_S = 0.3
# The SI has jumped if, under one table, it changes by this share of its power, which is 10°.
_JUMP = 0.03
# That, or a residual, must stand this far above what is usual for it: 15 dB.
_SURPRISE = 30.0
# The usual residual is the median over this many batches under a track's beams.
_BATCHES = 9


class RelockSigns:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._slots = slot_masks(stream.frame, stream.capabilities.settle).astype(np.float32)
        self._seen_s: dict[str, float] = {}
        self._residuals_w: deque[float] = deque(maxlen=_BATCHES)
        self._before: tuple[int, Complex] | None = None
        self._newest = 0

    def heeds(self, sign: str, time_s: float) -> bool:
        return time_s - self._seen_s.get(sign, -math.inf) > _QUIET_S

    def restart(self, time_s: float) -> None:
        """The chains have just been aligned. The acquisition that follows is no sign."""
        self._seen_s, self._before = dict.fromkeys(("doubted", "born"), time_s), None

    def observe(self, update: Update, si_limit_w: float) -> bool:
        """Whether a block that has a signal shows a new sign."""
        block, newest = update.block, max((track.id for track in update.tracks), default=0)
        signs = {
            "loud": block.clipped or update.si_analog_w > si_limit_w,
            "uncancelled": update.si_residual_w > si_limit_w,
            "jumped": self._si_jumped(block, update.noise_w)
            if self._stream.frame.subcarriers > 1
            else self._residual_jumped(update),
            "doubted": self._stream.pipeline.doubted and bool(update.tracks),
            # A relock during a search shows in nothing but the wrong track that it leads to.
            "born": newest > self._newest,
        }
        self._newest = max(self._newest, newest)
        shown = [name for name, sign in signs.items() if sign]
        new = any(self.heeds(name, block.time_s) for name in shown)
        self._seen_s |= dict.fromkeys(shown, block.time_s)
        return new

    def _si_jumped(self, block: Block, noise_w: float) -> bool:
        """In a wide band, delay parts the SI from all that moves."""
        assert block.beams is not None
        gate = self._stream.hardware.si_gate * np.exp(-1j * np.angle(self._stream.hardware.chain_responses))
        channel = self._slots @ (block.samples * block.symbols.conj())
        channel = channel / (self._slots @ np.abs(block.symbols) ** 2 + 1e-30)
        si, before = (channel * gate[:, None]).sum(-1).ravel(), self._before
        self._before = block.beams.id, si
        if before is None or before[0] != block.beams.id:
            return False
        noise = 2 * noise_w * power(gate[0]) * (1 / self._slots.sum(1)).sum()
        return bool(power(si - before[1]) > _JUMP * power(si) + _SURPRISE * noise)

    def _residual_jumped(self, update: Update) -> bool:
        """On one tone the SI is seen only in what its cancellation leaves."""
        if update.block.beams is None or update.block.beams.label != TRACK:
            return False
        usual_w = median(self._residuals_w) if self._residuals_w else math.inf
        self._residuals_w.append(update.si_residual_w)
        return update.si_residual_w > _SURPRISE * usual_w
