"""The figures since the last restart. A session's own go on counting through one, for its final report."""

import math
import time

from twin.control import Controller
from twin.scenario.report import Report
from twin.session import Batch
from twin.session.scoring import Scorer, pair


class SinceRestart:
    """Scores nothing until the front end's clock has gone back."""

    def __init__(self) -> None:
        self._scorer: Scorer | None = None
        self._device_s = -math.inf
        self._sim_s = self._began_s = self._wall_s = 0.0

    def add(self, batch: Batch, controller: Controller) -> None:
        """Give it every batch, with the controller that made it."""
        frame, capabilities, settings = controller.frame, controller.capabilities, controller.settings
        if not (frame and capabilities):
            return
        period_s, half_block_s = 1 / frame.blocks_per_s, frame.symbols / capabilities.sample_rate_hz / 2
        residuals_w = batch.si_residuals_w or [math.nan] * len(batch.updates)
        for update, truth, residual_w in zip(batch.updates, batch.truths, residuals_w, strict=True):
            if update.block.time_s < self._device_s:
                self._scorer, self._sim_s, self._began_s = Scorer(), 0.0, time.monotonic()
            self._device_s = update.block.time_s
            if self._scorer:
                values = truth.values if truth else {}
                pairing = pair(update, values, settings.sensing.target_model == "person")
                self._sim_s += (update.lost - update.missed) * period_s
                time_s, limit_m = self._sim_s + half_block_s, settings.design.max_peb_m
                self._scorer.add(time_s, update, values, pairing, limit_m, residual_w)
                self._sim_s, self._wall_s = self._sim_s + period_s, time.monotonic() - self._began_s
        if self._scorer:
            for redesign in batch.redesigns:
                self._scorer.add_redesign(redesign)

    def report(self) -> Report | None:
        """None if there has been no restart."""
        return self._scorer.report(self._sim_s, self._wall_s) if self._scorer else None
