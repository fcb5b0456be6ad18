"""The unchanged controller on hardware that is not the twin's."""

from dataclasses import replace

import numpy as np
import pytest

import hwif
from tests.hwif.drivers.rig import Variant
from tests.rig import error_m, line, scene
from twin.control import Controller
from twin.control.settings import DesignSection, Settings
from twin.errors import InputError
from twin.node import NodeSection
from twin.scenario import play

SMALL = {"elements_per_chain": 8}
TARGET = line(velocity=(-0.2, 0.05, 0.05))


def laid_out(move, **keys):
    """A node whose elements are at `move(positions_m, side)`."""

    class Moved(NodeSection):
        def _panel(self, side, positions_m):
            return super()._panel(side, move(positions_m, -1 if side == "tx" else 1))

    return Moved(**keys)


def astray(positions_m, side):
    """Shifted, irregular, and numbered from the top."""
    errors_m = np.random.default_rng(side + 1).uniform(-2e-4, 2e-4, positions_m.shape)
    return positions_m[::-1] + errors_m + np.array([0.1, 0, 0.2 - 0.05 * side])


class NoReports(Variant):
    def read(self, max_blocks, timeout_s):
        return [replace(block, ue=None) for block in super().read(max_blocks, timeout_s)]


class NoEstimate(Variant):
    def si_estimate(self):
        return None


class Flaky(Variant):
    """Loses its link at one call, and forgets its stream as a restarted server would."""

    calls, fails_at = 0, None

    def __getattribute__(self, name):
        if name in ("capabilities", "si_estimate", "start", "set_tx", "set_beams", "read"):
            self.calls += 1
            if self.calls == self.fails_at:
                self.stop()
                raise hwif.LinkError("The link dropped.")
        return super().__getattribute__(name)


HARDWARE = {
    "layout, bits, no SI estimate": lambda room: NoEstimate(laid_out(astray, phase_bits=6), room=room),
    "chains, timing, power, no UE": lambda room: NoReports(
        {"tx_chains": 1, "rx_chains": 4, "rated_power_dbm": 22},
        {"switching_s": 1.5e-6},
        room=room,
        min_dwell=10,
        load_s=0.05,
    ),
}


def regained_s(controller, within_s=2.0):
    """Device time from the first block until the target has been held for 0.2 s on end."""
    updates, held = [], 0
    while held < 20 and len(updates) < 100 * within_s + 20:
        for update in controller.step():
            updates.append(update)
            held = held + 1 if error_m(update, TARGET) < 0.05 else 0
    return (len(updates) - held) / 100 if held >= 20 else np.inf


@pytest.mark.parametrize("name", HARDWARE)
def test_the_controller_adapts(name):
    settings = Settings(design=DesignSection(max_power_dbm=22))
    with Controller(HARDWARE[name](scene(TARGET)), settings, "lockstep") as controller:
        assert regained_s(controller) <= 2


@pytest.mark.parametrize(
    ("declared", "words"),
    [
        ({"max_power_w": 0.01}, "max_power_dbm.*at most 10"),
        ({"max_slots": 2}, "Use 1 to 2"),
        ({"min_dwell": 40}, "one cycle"),
        ({"settle": 60}, "too short"),
        ({"sample_rate_hz": 1e4}, "Use up to 50"),
        ({"clocks": ("realtime",)}, "no lockstep clock"),
    ],
)
def test_the_controller_refuses_with_the_reason(declared, words):
    with pytest.raises(InputError, match=words):
        play("empty", connect=Variant(**declared))


@pytest.mark.parametrize("call", range(1, 7))
def test_the_link_may_drop_at_any_call(call):
    front_end = Flaky(SMALL)
    front_end.calls, front_end.fails_at = 0, call
    with Controller(front_end, Settings(), "lockstep") as controller:
        updates = [update for _ in range(4) for update in controller.step()]
        notices = [notice.text for notice in controller.take_notices()]
    assert "The link is down. The link dropped." in notices
    assert updates[-1].block.symbols.any()


def test_lost_blocks_are_counted():
    class Lossy(Variant):
        def read(self, max_blocks, timeout_s):
            return [block for block in super().read(max_blocks, timeout_s) if block.sequence not in (0, 4, 5)]

    report = play("empty", overrides=["duration_s=0.1"], connect=Lossy(SMALL))
    assert (report.blocks, report.blocks_lost) == (7, 3)
