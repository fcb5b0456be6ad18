import time
from dataclasses import replace

import numpy as np
import pytest

import hwif
from hwif.conformance import CHECKS, conform
from tests.hwif.drivers.rig import BENCH, Bench, BenchSettings, Variant, failures
from tests.hwif.fake import served

SMALL = {"elements_per_chain": 16}
D_BAND = {"preset": "d-band"}


class Stepped(Bench):
    """The guide's driver, in lockstep unless told otherwise, and with a true SI estimate."""

    def __init__(self, **changes):
        super().__init__(BenchSettings())
        self.declared = replace(self.declared, **{"clocks": ("lockstep",)} | changes)
        self.powers_w = [0.0]

    def si_estimate(self):
        return self.coupling

    def exchange(self, beams, symbols):
        if beams is not None and symbols.any():
            self.powers_w.append((abs(self.declared.tx.radiate(beams.tx, beams.precoder)) ** 2).sum(-1).max())
        return super().exchange(beams, symbols)


def reporting(change):
    """A driver whose blocks have the fields that `change` gives."""

    class Faulty(Stepped):
        def block(self):
            block = super().block()
            return replace(block, **change(block))

    return Faulty


def applying(name, change):
    """A driver that reports the table as sent, but applies another."""

    class Faulty(Stepped):
        def exchange(self, beams, symbols):
            return super().exchange(beams and replace(beams, **{name: change(getattr(beams, name))}), symbols)

    return Faulty


def accepting(name, repair):
    """A driver that takes tables whose `name` is illegal."""

    class Faulty(Stepped):
        def set_beams(self, beams, at_block=0):
            return super().set_beams(replace(beams, **{name: repair(self, getattr(beams, name))}), at_block)

    return Faulty


class BlockLate(Stepped):
    loaded = None

    def exchange(self, beams, symbols):
        beams, self.loaded = self.loaded, beams
        return super().exchange(beams, symbols)


class HalfLate(Stepped):
    loaded = None

    def exchange(self, beams, symbols):
        samples = super().exchange(beams, symbols)
        samples[:, :100] = super().exchange(self.loaded, symbols)[:, :100]
        self.loaded = beams
        return samples


class Hasty(Stepped):
    def exchange(self, beams, symbols):
        return super().exchange(self.waiting[-1][1] if self.waiting else beams, symbols)


class Frozen(Stepped):
    loaded = None

    def exchange(self, beams, symbols):
        self.loaded = self.loaded or beams
        return super().exchange(beams and replace(self.loaded, precoder=beams.precoder * 0 + 0.001), symbols)


class IgnoresTheBlock(Stepped):
    def set_beams(self, beams, at_block=0):
        return super().set_beams(beams)


class BreaksPromises(Stepped):
    def set_beams(self, beams, at_block=0):
        return super().set_beams(beams, max(at_block, self.next) + 1) - 1


class AlwaysLate(BreaksPromises):
    def block(self):
        return replace(super().block(), late=True)


class LateOnce(Stepped):
    missed = None

    def set_beams(self, beams, at_block=0):
        if at_block and self.missed is None:
            self.missed = beams
            return super().set_beams(beams, at_block + 2) - 2
        return super().set_beams(beams, at_block)

    def block(self):
        block = super().block()
        return replace(block, late=block.beams is not None and block.beams is self.missed)


class KeepsReplacedTables(Stepped):
    def set_beams(self, beams, at_block=0):
        waiting, due = self.waiting, super().set_beams(beams, at_block)
        self.waiting = sorted([*waiting, (due, beams)], key=lambda entry: entry[0])
        return due


class StaysOn(Stepped):
    """It reports zero symbols, while the amplifier goes on sending."""

    live = False

    def set_tx(self, on):
        super().set_tx(on)
        self.live |= on

    def exchange(self, beams, symbols):
        if self.live and not symbols.any():
            symbols = 1j ** self.rng.integers(4, size=len(symbols))
        return super().exchange(beams, symbols)


class OnAfterStop(StaysOn):
    def set_tx(self, on):
        super().set_tx(on)
        self.live = on


class NeverOn(Stepped):
    def exchange(self, beams, symbols):
        return super().exchange(None, symbols)


class AnyFrame(Stepped):
    def start(self, frame, clock):
        return super().start(hwif.Frame(), "lockstep")


class Crashes(Stepped):
    def set_tx(self, on):
        super().set_tx(on)
        return 1 / (not on)


class Unpaced(Stepped):
    def __init__(self):
        super().__init__(clocks=("realtime",))

    def read(self, max_blocks, timeout_s):
        self.began -= 1000
        return super().read(max_blocks, timeout_s)


def capped(driver, precoder):
    return precoder * 1e-3 if np.abs(precoder).max(initial=0) > 0.01 else precoder


FAULTS = {
    "a block late": (BlockLate, "beam_timing", "samples show another table"),
    "half a block late": (HalfLate, "beam_timing", "samples show"),
    "early": (Hasty, "beam_timing", "samples show another table"),
    "first table for ever": (Frozen, "beam_timing", "do not change"),
    "at_block ignored": (IgnoresTheBlock, "beam_timing", "earliest possible"),
    "late, unsaid": (BreaksPromises, "beam_timing", "Block.late"),
    "always late": (AlwaysLate, "beam_timing", "Raise load_s"),
    "replaced table kept": (KeepsReplacedTables, "beam_timing", "was promised"),
    "TX stays on": (StaysOn, "tx_off", "still on after set_tx"),
    "TX on after stop": (OnAfterStop, "tx_off", "still on after stop"),
    "TX never on": (NeverOn, "tx_off", "TX comes on"),
    "symbols shifted": (reporting(lambda b: {"symbols": np.roll(b.symbols, 1)}), "tx_off", "line up"),
    "samples conjugated": (reporting(lambda b: {"samples": b.samples.conj()}), "tx_off", "line up"),
    "transposed": (reporting(lambda b: {"samples": b.samples.T}), "blocks", "shape"),
    "doubles": (reporting(lambda b: {"samples": b.samples.astype(complex)}), "blocks", "complex64"),
    "NaN": (reporting(lambda b: {"samples": b.samples * np.nan}), "blocks", "NaN"),
    "repeated": (reporting(lambda b: {"sequence": b.sequence - (b.sequence == 9)}), "blocks", "once"),
    "time of the start": (reporting(lambda b: {"time_s": b.sequence / 100}), "blocks", "middle"),
    "time of day": (reporting(lambda b: {"time_s": time.time()}), "blocks", "middle"),
    "bad UE": (reporting(lambda b: {"ue": hwif.UeReport(np.zeros(2), 0.1)}), "blocks", "position_m"),
    "no beams named": (reporting(lambda b: {"beams": None}), "life_cycle", "does not carry"),
    "ADC counts": (reporting(lambda b: {"samples": b.samples * 2048}), "noise", "√W"),
    "unpaced": (Unpaced, "blocks", "Follow the clock"),
    "conjugate tx": (
        applying("tx", np.conj),
        "weights",
        "Advancing tx by 90° a slot turned the samples by -",
    ),
    "conjugate rx": (applying("rx", np.conj), "weights", "Advancing rx"),
    "conjugate precoder": (applying("precoder", np.conj), "weights", "Advancing precoder"),
    "elements reversed": (applying("tx", lambda gains: gains[:, ::-1]), "si_estimate", "order"),
    "10 dB too strong": (applying("precoder", lambda v: v * 10**0.5), "si_estimate", "times the power"),
    "too much power": (accepting("precoder", capped), "beam_refusals", "above max_power_w"),
    "off the codebook": (
        accepting("rx", lambda driver, gains: driver.declared.rx.nearest(gains)),
        "beam_refusals",
        "rx gains off the codebook",
    ),
    "any frame": (AnyFrame, "frame_refusals", "65 slots"),
    "crashes": (Crashes, "tx_off", "ZeroDivisionError in test_conformance.py"),
    "NaN declared": (lambda: Stepped(max_power_w=np.nan), "capabilities", "max_power_w is nan"),
}


def test_the_guides_driver_is_short_and_conforms():
    assert len(BENCH.splitlines()) < 100
    outcomes = {(result.check, result.outcome) for result in conform(Stepped())}
    assert outcomes == {(check, "passed") for check in CHECKS}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_found_and_named(fault):
    kind, check, words = FAULTS[fault]
    driver = kind()
    assert words in failures(driver, checks=[check])[check]
    assert not driver.tx_on


@pytest.mark.parametrize("fault", ["a block late", "early", "TX stays on", "transposed"])
def test_a_fault_is_found_in_real_time_through_a_server(fault):
    kind, check, words = FAULTS[fault]
    with (
        served(kind(clocks=("realtime",))) as server,
        hwif.Client(server.endpoint, connect_timeout_s=20) as c,
    ):
        assert words in failures(c, checks=[check])[check]


def test_one_late_table_that_is_owned_up_to_passes():
    driver = LateOnce()
    assert not failures(driver, checks=["beam_timing"])
    assert driver.missed is not None


@pytest.mark.parametrize(
    ("node", "faults", "declared"),
    [
        ({}, D_BAND, {}),
        ({"architecture": "pcm"}, D_BAND, {"load_s": 0.05}),
        (SMALL | {"architecture": "pcm", "phase_range_deg": 180, "phase_bits": 2}, {}, {}),
        (SMALL | {"architecture": "pcps", "phase_bits": 1, "modulation": "64qam"}, {}, {"min_dwell": 30}),
        (SMALL | {"architecture": "fda", "antenna_noise_dbm": -80}, {}, {}),
        (SMALL | {"tx_chains": 1, "rx_chains": 1}, {}, {"max_slots": 1}),
        (SMALL | {"rated_power_dbm": -5}, {"switching_s": 4e-6}, {}),
    ],
)
def test_other_hardware_conforms(node, faults, declared):
    assert not failures(Variant(node, faults, clocks=("lockstep",), **declared))


def test_slow_real_time_hardware_conforms_to_a_checker_that_stalls():
    class Stalling(hwif.Client):
        reads = 0

        def read(self, max_blocks, timeout_s):
            self.reads += 1
            time.sleep(0.7 if self.reads in (25, 60) else 0)
            return super().read(max_blocks, timeout_s)

    driver = Variant(SMALL, {"switching_s": 2e-6}, clocks=("realtime",), load_s=0.05)
    assert driver.capabilities().settle > 0
    with served(driver) as server, Stalling(server.endpoint, connect_timeout_s=20) as client:
        assert not failures(client, checks=["beam_timing", "tx_off"])
        assert client.reads > 25


def test_nothing_radiates_unless_allowed_and_then_little():
    driver = Stepped(radiates=True)
    assert [r.check for r in conform(driver) if r.outcome == "skipped"] == list(CHECKS[-5:])
    assert max(driver.powers_w) == 0
    assert not failures(driver, may_radiate=True)
    assert 0 < max(driver.powers_w) <= 1.001e-4


def test_nothing_more_radiates_once_tx_has_stayed_on():
    outcomes = [result.outcome for result in conform(StaysOn(radiates=True), may_radiate=True)]
    assert outcomes[-5:] == ["failed", *["skipped"] * 4]
