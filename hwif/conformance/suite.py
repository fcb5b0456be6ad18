"""The conformance checks as pytest tests. Only this module needs pytest."""

import os

import pytest

from hwif.conformance.probe import MAX_SI_W
from hwif.conformance.runner import CHECKS, POWER_W, Result, conform
from hwif.frontend import FrontEnd
from hwif.records import Frame

__all__ = ["Suite"]


class Suite:
    """Subclass this as `Test...`, and give it a fixture called `front_end`.

    A front end that `radiates` has TX switched on only if the environment has FDTWIN_RADIATE=1.
    """

    power_w: float = POWER_W
    frame: Frame | None = None
    max_si_w: float = MAX_SI_W

    @pytest.mark.parametrize("check", CHECKS)
    def test_conformance(self, front_end: FrontEnd, check: str) -> None:
        allowed = os.environ.get("FDTWIN_RADIATE") == "1"
        results = list(
            conform(
                front_end,
                may_radiate=allowed,
                power_w=self.power_w,
                frame=self.frame,
                checks=[check],
                max_si_w=self.max_si_w,
            )
        )
        if failed := [_described(result) for result in results if result.outcome == "failed"]:
            pytest.fail("\n".join(failed), pytrace=False)
        if all(result.outcome == "skipped" for result in results):
            pytest.skip(results[0].detail)
        if undecided := [r for r in results if r.outcome == "skipped" and r.subcarriers > 1]:
            pytest.skip(_described(undecided[0]))


def _described(result: Result) -> str:
    tones = f", {result.subcarriers} tones" if result.subcarriers > 1 else ""
    return f"{result.clock or result.check}{tones}: {result.detail}"
