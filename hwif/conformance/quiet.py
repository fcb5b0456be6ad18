"""The checks that leave TX off."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import get_args

import numpy as np

from hwif.arrays import Complex
from hwif.checks import MAX_BLOCKS_PER_S
from hwif.conformance.leakage import fluctuation_w, random_gains, random_table, scaled
from hwif.conformance.probe import Probe, refused, require, same_table
from hwif.panel import Panel
from hwif.records import Clock, UeReport


def life_cycle(probe: Probe) -> None:
    """Calls are refused while stopped, stop is harmless, and each start is a fresh one."""
    front_end, table = probe.front_end, random_table(probe, probe.power_w * 1e-4)
    front_end.stop()
    for _ in range(2):
        first = probe.start()
        blocks = probe.read(1)
        require(
            probe.clock == "realtime" or blocks[0].sequence == first,
            f"start returned {first}, but the first block is {blocks[0].sequence}.",
        )
        if probe.declared.steerable:
            require(blocks[0].beams is None, "A block has beams before any were set. Forget them in start.")
            require(not blocks[0].symbols.any(), "A block has symbols before set_tx. Start with TX off.")
            probe.hold(table, 1)
        front_end.capabilities()
        front_end.stop()
        front_end.stop()
        refused("a read while stopped", front_end.read, 1, 0.0)
        if probe.declared.steerable:
            refused("beams while stopped", front_end.set_beams, table)
    refused("a control that it does not list", front_end.control, "no such control", {})


def blocks(probe: Probe) -> None:
    """Blocks have the right shapes, come in order, and carry the right time."""
    frame, declared = probe.frame, probe.declared
    estimate, shape = probe.front_end.si_estimate(), (declared.rx.elements, declared.tx.elements)
    require(
        estimate is None or (np.shape(estimate) == shape and np.isfinite(estimate).all()),
        f"si_estimate must be None, or finite and of the shape {shape}: (rx element, tx element).",
    )
    began = time.monotonic()
    first = probe.start()
    length_s = frame.symbols / declared.sample_rate_hz
    for count in (1, 3, 8, 2, 8):
        got = probe.read(count)
        if probe.clock == "lockstep":
            require(
                len(got) == count or not declared.steerable,
                f"In lockstep, read gave {len(got)} blocks for max_blocks = {count}. Advance by that many.",
            )
        else:
            device_s, wall_s = (probe.next - first - 2) / frame.blocks_per_s, time.monotonic() - began
            require(
                device_s <= 1.05 * wall_s,
                f"It gave {device_s:.3g} s of blocks in {wall_s:.3g} s. Follow the clock in real time.",
            )
        for block in got:
            middle_s = block.sequence / frame.blocks_per_s + length_s / 2
            require(
                abs(block.time_s - middle_s) <= length_s / 4,
                f"Block {block.sequence} has time_s = {block.time_s:.6f}, but its middle is {middle_s:.6f}. "
                "Give sequence / blocks_per_s, plus half a block's length.",
            )
            if block.ue is not None:
                _inspect_report(block.ue, declared.tx.elements)


def frame_refusals(probe: Probe) -> None:
    """A frame or a clock beyond the capabilities is refused."""
    frame, declared, start = probe.frame, probe.declared, probe.front_end.start
    slots, dwell = declared.max_slots + 1, max(declared.min_dwell, declared.settle + 1) - 1
    rate = 2 * min(declared.sample_rate_hz / frame.symbols, MAX_BLOCKS_PER_S)
    wrong = {
        f"{slots} slots": replace(frame, slots=slots, symbols=slots * frame.dwell, blocks_per_s=1.0),
        f"a dwell of {dwell}": replace(frame, dwell=dwell, symbols=frame.slots * max(dwell, 1) * 4),
        "symbols that do not fill the slots evenly": replace(frame, symbols=frame.symbols + 1),
        "blocks that overlap": replace(frame, blocks_per_s=rate),
    }
    if frame.tone_axis:
        tones, too_wide_hz = declared.max_subcarriers + 1, 1.02 * declared.max_bandwidth_hz
        wrong |= {
            f"{tones} subcarriers": replace(frame, subcarriers=tones, spacing_hz=too_wide_hz / (2 * tones)),
            "a band 2% above max_bandwidth_hz": replace(frame, spacing_hz=too_wide_hz / frame.subcarriers),
            "subcarriers with no spacing": replace(frame, spacing_hz=0.0),
        }
    for what, bad in wrong.items():
        if bad.symbols != frame.symbols + 1 or frame.slots * frame.dwell > 1:
            refused(what, start, bad, probe.clock)
    for clock in get_args(Clock):
        if clock not in declared.clocks:
            refused(f"the {clock} clock, which it does not declare", start, frame, clock)


def beam_refusals(probe: Probe) -> None:
    """Beams off the codebook or above the power limit are refused, and change nothing."""
    table = random_table(probe, probe.power_w * 1e-4)
    # One slot only, and the last, which a careless check would miss.
    strong = scaled(
        probe, replace(table, precoder=_last(table.precoder, 1e3)), 1.02 * probe.declared.max_power_w
    )
    wrong = {
        "a slot 2% above max_power_w": strong,
        "a precoder with NaN": replace(table, precoder=_last(table.precoder, np.nan)),
        "a precoder with a slot missing": replace(table, precoder=table.precoder[:-1]),
    }
    for side in ("tx", "rx"):
        panel, gains = getattr(probe.declared, side), getattr(table, side)
        changes = {"off the codebook": gains.copy(), "with an element missing": gains[:, :-1]}
        changes["off the codebook"][-1, -1, -1] += 3.0 * np.abs(gains).max() + 0.1
        steered = panel.architecture != "fda" and panel.codebook is None
        if panel.codebook is not None:
            changes |= dict(_not_beams(probe, panel, gains))
        if steered and panel.phase_bits is not None and panel.phase_bits <= 12:
            between = np.full(gains.shape, panel.levels[:2].mean())
            changes["between two phase levels"] = panel.gains(between)
        if steered and panel.phase_range_deg < 359:
            changes["beyond the phase range"] = panel.gains(np.full(gains.shape, np.pi))
        wrong |= {f"{side} gains {how}": replace(table, **{side: bad}) for how, bad in changes.items()}
    probe.start()
    probe.hold(table, 1)
    for what, beams in wrong.items():
        refused(what, probe.front_end.set_beams, replace(beams, id=1 << 20))
    for block in probe.read_from(probe.next, probe.notice + 3):
        require(same_table(block.beams, probe.promised(block)), "A refused table replaced the one in force.")


def noise(probe: Probe) -> None:
    """With TX off, the samples' power is near the noise declared."""
    declared, table = probe.declared, random_table(probe, probe.power_w * 1e-4)
    probe.start()
    measured_w = np.median([fluctuation_w(probe, block) for block in probe.hold(table)])
    gathered = np.mean((np.abs(declared.rx.matrix(table.rx)) ** 2).sum(-2))
    expected_w = declared.chain_noise_w + declared.antenna_noise_w * gathered
    require(
        0.1 < measured_w / expected_w < 10,
        f"With TX off the samples hold {measured_w:.3g} W, but the declared noise is {expected_w:.3g} W. "
        "Scale the samples to √W, correct chain_noise_w, and check that TX is off.",
    )


def _not_beams(probe: Probe, panel: Panel, gains: Complex) -> Iterator[tuple[str, Complex]]:
    """Gains that phase shifters could apply, but that are none of the codebook's beams in the last slot."""
    mixed, turned = gains.copy(), gains.copy()
    mixed[-1, ::2] = random_gains(probe, panel, 1)[0, ::2]
    turned[-1] *= 1j
    for how, bad in (("that mix two beams of the codebook", mixed), ("of a beam turned by 90°", turned)):
        if np.abs(bad - panel.nearest(bad)).max() > 0.01 * np.abs(gains).max():
            yield how, bad


def _last(precoder: Complex, factor: float) -> Complex:
    changed = precoder.copy()
    changed[-1] *= factor
    return changed


def _inspect_report(report: UeReport, elements: int) -> None:
    require(
        np.shape(report.position_m) == (3,) and np.isfinite(report.position_m).all(),
        "A UE report's position_m must be three finite numbers. Without one, give ue=None.",
    )
    require(
        report.position_error_m >= 0 and report.channel_error >= 0, "A UE report's errors must be at least 0."
    )
    require(
        report.channel is None
        or (np.shape(report.channel) == (elements,) and np.isfinite(report.channel).all()),
        f"A UE report's channel must be None, or {elements} finite gains: one for each TX element.",
    )
