"""What the three suites share: a small node with one moving target, and a run of the loop on it."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
import pytest

from twin.control import Update
from twin.scenario import Report, Scenario, load
from twin.session import play
from twin.support.plugins import Kind

_SMALL = {
    "duration_s": 0.6,
    "node.elements_per_chain": 64,
    "sensing.range_m": [1.5, 3.0],
    "sensing.theta_deg": [60, 80],
    "targets.0.circle.centre_m": [0.3, 1.9, 0.7],
    "targets.0.circle.radius_m": 0.4,
    # The quickest of ours, with no whole algorithm behind it.
    "design.designer": "snr",
    "design.starts": 1,
    "design.max_alternations": 1,
    "design.cold_evaluations": 30,
    "expect": None,
}
# Loose enough for any plug-in that works: ours hold the track throughout, to millimetres.
_MIN_HELD, _MAX_RMSE_M = 0.9, 0.05
MIN_RATE_SHARE = 0.5


def require(condition: object, fault: str) -> None:
    if not condition:
        pytest.fail(fault, pytrace=False)


class LoopSuite:
    _kind: ClassVar[Kind]

    plugin: str = ""
    """The plug-in's installed name, or `module:Class`."""
    overrides: Mapping[str, Any] = MappingProxyType({})
    """Scenario keys to change, such as `sensing.parameters` or `node.architecture`."""

    def test_the_loop_holds_a_track(self) -> None:
        """A moving target is found and then held, to 5 cm, while the UE keeps half its rate."""
        report, updates = self._play()
        held, error_m = report.track_held, report.track_rmse_m
        require(report.acquired_s is not None, "The target never had a confirmed track.")
        require((held or 0) >= _MIN_HELD, f"The track was held for a share of only {held}.")
        require(error_m is not None and error_m < _MAX_RMSE_M, f"The track's RMS error is {error_m} m.")
        share = np.nanmedian([update.rate_bps_hz / update.rate_bound_bps_hz for update in updates])
        require(share > MIN_RATE_SHARE, f"The UE had only {share:.0%} of a matched beam's rate.")

    def test_a_run_repeats(self) -> None:
        """Two runs give the same tracks, as replays and studies assume."""
        first, second = (
            [track.position_m for update in self._play(duration_s=0.3)[1] for track in update.tracks]
            for _ in range(2)
        )
        require(
            len(first) == len(second) and np.allclose(first, second, rtol=0, atol=1e-6),
            "Two runs differ. Seed every random generator, and keep no state in a class or a module.",
        )

    def _scenario(self, **keys: Any) -> Scenario:
        require(self.plugin, 'Name the plug-in in your subclass, as in plugin = "module:Class".')
        table = "design" if self._kind == "designer" else "sensing"
        chosen = load("lab", _SMALL).with_overrides({**self.overrides, f"{table}.{self._kind}": self.plugin})
        return chosen.with_overrides(keys)

    def _play(self, **keys: Any) -> tuple[Report, list[Update]]:
        updates: list[Update] = []
        return play(self._scenario(**keys), observer=lambda batch: updates.extend(batch.updates)), updates
