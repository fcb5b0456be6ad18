"""From continuous phases to the hardware's levels, at little cost in SI and PEB."""

from dataclasses import replace

import numpy as np

from hwif.arrays import Complex, Mask, Real
from twin.design.formulation.model import Model
from twin.design.formulation.network import Applied, Setting, Side
from twin.design.formulation.start import beams_towards
from twin.design.refinement.lagrangian import ROUND, Refinement
from twin.physics.link import power

# Tuned for time: the beams in which TX errors are cancelled (two targets' worth), and an RX chain's switches.
_TX_BEAMS, _RX_SWITCHES = 8, 24


def level_step(model: Model) -> float:
    """The coarser panel's distance between two levels, in radians. Zero for continuous phases."""
    sides = model.network.tx, model.network.rx
    return max(
        0.0 if not s.links or s.panel.levels is None else float(np.ptp(s.panel.levels[:2])) for s in sides
    )


def rounded(model: Model, setting: Setting, multipliers: Real, margin: float, stages: int = 0) -> Setting:
    """`setting` on the levels, with its precoder optimised again.

    Each of `stages` first fixes half of the phases that are left, and lets the others make up for them.
    """
    network = model.network
    frozen = np.zeros(len(network.lower), bool)
    sides = [(network.tx, network.parts[0]), (network.rx, network.parts[3])]
    sides = [(side, part) for side, part in sides if side.panel.levels is not None]
    for stage in range(1, stages + 1):
        vector = network.pack(setting)
        for side, part in sides:
            nearest = side.confine(side.panel.snap(vector[part]))
            gaps = np.where(frozen[part], -1, np.abs(np.exp(1j * nearest) - np.exp(1j * vector[part])))
            frozen[part.start + np.argsort(gaps)[: int(len(gaps) * (1 - 0.5**stage))]] = True
            vector[part] = np.where(frozen[part], nearest, vector[part])
        refinement = Refinement(model, network.unpack(vector), multipliers, frozen)
        refinement.run(3 * ROUND, margin)
        setting, multipliers = network.unpack(refinement.best.vector), refinement.multipliers
    for _, part in sides:
        frozen[part] = True
    refinement = Refinement(model, shaped(model, setting), multipliers, frozen)
    refinement.run(4 * ROUND if stages else ROUND // 2, margin / 4)
    return network.unpack(refinement.best.vector)


def shaped(model: Model, setting: Setting) -> Setting:
    """Round each phase up or down so that the errors cancel at the points (TX) and in the SI (RX)."""
    network, slots = model.network, model.network.slots
    tx, rx, coupling = network.tx, network.rx, model.leakage.coupling
    exact = Applied(network, network.pack(setting))
    if tx.links and tx.panel.levels is not None:
        near, far = _neighbours(tx, setting.tx_phases)
        drive, rows = (
            tx.per_link(setting.precoder[..., None]),
            beams_towards(model.echo.outward)[:_TX_BEAMS].conj(),
        )
        changes = drive * (tx.weights(far)[1] - tx.weights(near)[1])
        miss = (network.shape(replace(setting, tx_phases=near)) - network.shape(setting)) @ rows.T
        switch = _switches(changes.reshape(slots, -1), np.tile(rows, tx.links)[None], miss, 2 * len(rows) + 4)
        setting = replace(setting, tx_phases=np.where(switch.reshape(near.shape), far, near))
    if exact.weights is not None and rx.panel.levels is not None:
        near, far = _neighbours(rx, setting.rx_phases)
        incident = coupling.forward(Applied(network, network.pack(setting)).radiated)
        weights, arms = rx.weights(near)
        miss = weights @ incident[..., None] - exact.weights @ coupling.forward(exact.radiated)[..., None]
        nodes, groups = len(incident), slots * rx.panel.chains
        changes = (rx.weights(far)[1] - arms).reshape(groups, -1)
        rows = incident.repeat(rx.links, 1).reshape(nodes, groups, -1).swapaxes(0, 1)
        switch = _switches(changes, rows, miss.reshape(nodes, groups).T, _RX_SWITCHES)
        setting = replace(setting, rx_phases=np.where(switch.reshape(near.shape), far, near))
    return setting


def _neighbours(side: Side, phases: Real) -> tuple[Real, Real]:
    """The nearest level, and the next one on the phase's other side."""
    levels = side.panel.levels
    assert levels is not None
    near = side.confine(side.panel.snap(phases))
    towards = np.where(np.sin(phases - near) < 0, -1, 1) * (levels[1] - levels[0])
    return near, np.clip(near + towards, -side.edge, side.edge)


def _switches(changes: Complex, rows: Complex, miss: Complex, most: int) -> Mask:
    """Greedily, which of `changes` (group, n) to make so that miss + rows·changes (group, row) vanishes.

    `rows` is (group, row, n), or (1, row, n) if the groups share them.
    """
    groups, chosen = np.arange(len(changes)), np.zeros(changes.shape, bool)
    sizes = np.abs(changes) ** 2 * power(rows.swapaxes(1, 2))
    for _ in range(most):
        gains = np.where(chosen, 0, 2 * (changes * (miss.conj()[:, None] @ rows)[:, 0]).real + sizes)
        best = gains.argmin(1)
        helps = gains[groups, best] < 0
        if not helps.any():
            break
        chosen[groups, best] |= helps
        miss = miss + (helps * changes[groups, best])[:, None] * rows[groups % len(rows), :, best]
    return chosen
