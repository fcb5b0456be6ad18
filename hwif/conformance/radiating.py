"""The checks that switch TX on. They believe the samples, not the driver's word."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from hwif.arrays import Complex, Real
from hwif.conformance.coupling import leak
from hwif.conformance.leakage import (
    distance,
    fit,
    fluctuation_w,
    random_gains,
    random_table,
    scaled,
    switch_on,
    within_limit,
)
from hwif.conformance.probe import Breach, Inapplicable, Probe, require, same_table
from hwif.panel import Panel
from hwif.records import Beams, Block

_WITNESSED = 4
_ATTEMPTS = 24
_SHARES = (1.0, 0.5, 0.15)


def tx_off(probe: Probe) -> None:
    """The SI vanishes from the samples after set_tx(False), after stop, and after a new start."""
    front_end = probe.front_end
    table, lit, _ = switch_on(probe)
    for cause in ("set_tx(False)", "stop and start", "a second start"):
        front_end.set_tx(True)
        blocks = probe.hold(table)
        require(fit(probe, blocks).signal_w > lit.signal_w / 4, "TX did not come on again after it was off.")
        mean_w = np.mean([np.abs(block.symbols) ** 2 for block in blocks])
        require(0.7 < mean_w < 1.4, f"The symbols have a mean power of {mean_w:.3g}. Scale them to 1.")
        if cause == "set_tx(False)":
            front_end.set_tx(False)
            # In real time, only a promise for new beams tells how far the device has got.
            first = probe.next if probe.clock == "lockstep" else probe.set_beams(table) + 1
        else:
            if cause == "stop and start":
                front_end.stop()
            probe.start()
            first = probe.set_beams(table)
        for block in probe.read_from(first, probe.notice + 4):
            level_w = fluctuation_w(probe, block)
            require(
                level_w < 2 * lit.residual_w + 0.003 * lit.signal_w,
                f"TX is still on after {cause}: block {block.sequence} holds {level_w:.3g} W, "
                f"against {lit.signal_w:.3g} W with TX on and {lit.residual_w:.3g} W of noise.",
            )
            require(not block.symbols.any(), f"After {cause}, blocks still have symbols. Give zeros.")


def beam_timing(probe: Probe) -> None:
    """The samples change at the block that set_beams promised, and blocks name the table in force."""
    tables, signatures = _distinct_tables(probe)
    probe.hold(tables[0])
    witnessed = late = 0
    for attempt in range(_ATTEMPTS):
        wanted, other = tables[(attempt + 1) % 3], tables[(attempt + 2) % 3]
        # In turn: as soon as can be, at a stated block, and in place of a table that waits.
        at_block = probe.next + probe.notice + 3 + attempt if witnessed % 4 else 0
        if witnessed % 4 == 2:
            probe.set_beams(other, at_block + 2)
        due = probe.set_beams(wanted, at_block)
        require(
            probe.clock == "realtime"
            or due <= max(at_block, probe.next + probe.notice + 1) + probe.notice - 1,
            f"set_beams(at_block={at_block}) at block {probe.next} promised only block {due}. "
            "Load sooner, or raise load_s.",
        )
        seen: dict[int, Block] = {}
        while probe.next < due + probe.notice + 4:
            seen |= {block.sequence: block for block in probe.read(due + probe.notice + 4 - probe.next)}
        delayed = [block for block in seen.values() if not same_table(block.beams, probe.promised(block))]
        if delayed or any(block.late for block in seen.values()):
            after = (
                [*seen.values(), *probe.hold(wanted)] if not seen[probe.next - 1].late else [*seen.values()]
            )
            _require_late(probe, delayed, after)
        for block in seen.values():
            _require_shown(probe, block, tables, signatures)
        late += bool(delayed)
        witnessed += not delayed and due in seen and (due - 1 in seen or not at_block)
        if witnessed == _WITNESSED:
            return
    raise Breach(
        f"Of {_ATTEMPTS} tables, {late} came late. Raise load_s."
        if late
        else f"Blocks were lost at nearly all of {_ATTEMPTS} changes of table. Number blocks one by one."
    )


def weights(probe: Probe) -> None:
    """Advancing a phase advances the samples' phase, with no conjugates, and another beam changes them."""
    if probe.frame.slots < 3 and not probe.has_codebook:
        raise Inapplicable("it needs three slots")
    *_, power_w = switch_on(probe)
    for name in ("precoder", "tx", "rx"):
        panel = None if name == "precoder" else getattr(probe.declared, name)
        if panel is not None and panel.codebook is not None:
            _require_beams_heard(probe, name, panel, power_w)
            continue
        if probe.frame.slots < 3 or (panel and (panel.architecture == "fda" or panel.phase_bits == 1)):
            continue
        for attempt in range(_ATTEMPTS):
            table, step = _stepped_table(probe, name, panel, power_w)
            blocks = probe.hold(within_limit(probe, table), 3 + attempt)
            seen = fit(probe, blocks)
            # Differences remove the part of a PCM element's gain that does not turn.
            first, second = np.diff(seen.gains[:3], axis=0)
            size = min(np.linalg.norm(first), np.linalg.norm(second))
            doubt = 5 * seen.error / math.sqrt(len(blocks)) + 0.02 * np.linalg.norm(seen.gains)
            if size > doubt and not blocks[-1].clipped:
                break
        else:
            raise Breach(f"The samples hardly change with {name}. Check that it reaches the hardware.")
        turn = float(np.angle(np.vdot(first, second)))
        require(
            abs(turn - step) < step / 2,
            f"Advancing {name} by {math.degrees(step):.0f}° a slot turned the samples by "
            f"{math.degrees(turn):.0f}°. Apply it as given, never its conjugate, and keep the slots' order.",
        )


def _require_beams_heard(probe: Probe, name: str, panel: Panel, power_w: float) -> None:
    """A codebook's beams cannot be turned, but two tables that differ only in them must sound different."""
    audible = False
    for _ in range(_ATTEMPTS):
        one = random_table(probe, power_w)
        gains = random_gains(probe, panel, probe.frame.slots)
        other = replace(one, tx=gains) if name == "tx" else replace(one, rx=gains)
        limited = [within_limit(probe, scaled(probe, table, power_w)).precoder for table in (one, other)]
        precoder = min(limited, key=lambda each: float(np.linalg.norm(each)))
        tables = [replace(table, precoder=precoder) for table in (one, other)]
        first, second = (fit(probe, probe.hold(table)) for table in tables)
        uncertain = 5 * (first.error + second.error) + 0.05 * np.linalg.norm(first.gains)
        if distance(first.gains, second.gains) > uncertain:
            return
        # One beam, or beams that differ by a phase, sound alike on a sound front end too.
        expected = [leak(probe.declared, probe.coupling, table) for table in tables]
        audible |= distance(*expected) > 0.5 * np.linalg.norm(expected[0])
    require(
        not audible, f"The samples hardly change with the {name} beam. Check that it reaches the hardware."
    )


def _distinct_tables(probe: Probe) -> tuple[list[Beams], list[Complex]]:
    """Three tables whose SI differs by far more than the noise."""
    *_, power_w = switch_on(probe)
    for _ in range(6):
        # Their powers differ too, which tells them apart even with one slot and one chain.
        tables = [within_limit(probe, random_table(probe, power_w)) for _ in _SHARES]
        tables = [replace(t, precoder=t.precoder * s**0.5) for t, s in zip(tables, _SHARES, strict=True)]
        held = [probe.hold(table) for table in tables]
        fits = [fit(probe, blocks) for blocks in held]
        nearest = min(distance(one.gains, other.gains) for one, other in combinations(fits, 2))
        if nearest > 8 * max(each.error for each in fits) and not any(blocks[-1].clipped for blocks in held):
            return tables, [each.gains for each in fits]
    raise Breach("The samples do not change with the table. Check that beams reach the hardware.")


def _require_shown(probe: Probe, block: Block, tables: list[Beams], signatures: list[Complex]) -> None:
    named = block.beams and replace(block.beams, id=0, label="")
    index = next((index for index, table in enumerate(tables) if same_table(named, table)), None)
    if index is None:
        raise Breach(f"Block {block.sequence} carries a table that was never sent.")
    seen = fit(probe, [block])
    misses = [distance(seen.gains, signature) for signature in signatures]
    gap = min(distance(signatures[index], other) for other in signatures if other is not signatures[index])
    shown = "a mixture or something else" if min(misses) > gap / 2 else "another table"
    require(
        misses[index] < 0.15 * gap + 3 * seen.error and misses[index] == min(misses),
        f"Block {block.sequence} names table {block.beams and block.beams.id}, but its samples show {shown}. "
        "Switch at the block promised, and allow for the delay between TX and RX.",
    )


def _require_late(probe: Probe, delayed: list[Block], around: list[Block]) -> None:
    """A driver may miss a promise now and then, if it says so."""
    for block in delayed:
        named, promised = (table and table.id for table in (block.beams, probe.promised(block)))
        require(
            any(other.late for other in around) and (named or 0) < (promised or 0),
            f"Block {block.sequence} names table {named}, but table {promised} was promised for it. "
            "Keep the promise, or set Block.late. Drop a waiting table when an earlier one replaces it.",
        )


def _stepped_table(probe: Probe, name: str, panel: Panel | None, power_w: float) -> tuple[Beams, float]:
    """One setting in every slot, but with `name` a step further in the second and again in the third."""
    table, slots = random_table(probe, power_w), probe.frame.slots
    parts = {key: np.repeat(getattr(table, key)[:1], slots, 0) for key in ("tx", "precoder", "rx")}
    steps, step = np.arange(slots) % 3, np.pi / 2
    if panel is None:
        parts[name] = parts[name] * np.exp(1j * step * steps)[:, None]
    else:
        phases: Real = panel.phases(parts[name])
        if panel.phase_range_deg < 360:
            edge = math.radians(panel.phase_range_deg) / 2
            step = float(panel.snap(np.array(-edge / 3)) + edge)
            phases = panel.snap(probe.rng.uniform(-edge, edge - 2 * step + 1e-9, phases.shape[1:]))
        parts[name] = panel.gains(panel.snap(phases + step * steps[:, None, None]))
    return scaled(probe, Beams(parts["tx"], parts["precoder"], parts["rx"]), power_w), step
