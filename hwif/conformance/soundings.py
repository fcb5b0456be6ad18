"""The SI under many tables, and how much of it the declared H_SI explains once each chain has a gain."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hwif.arrays import Complex, Real
from hwif.conformance.coupling import leak
from hwif.conformance.leakage import alone, fit, random_table, within_limit
from hwif.conformance.probe import Breach, Probe
from hwif.records import Beams, Block

# A median of this many squared errors is good to a fifth.
SETTINGS = 48
# More TX chains than a third of the settings cannot each be given a gain. They count as elements.
MOST_TX_CHAINS = SETTINGS // 3
# Errors of the SI under this share (-35 dB) are not reported: a still target of -20 dBsm at 1 m gives
# that much between panels that are 0.5 m apart.
LEAST_SHARE = 3e-4
# What a declared room may add. The twin's concrete box, with a wall 0.5 m behind the panels, adds 0.02.
ROOM_SHARE = 0.05
_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Soundings:
    """Each slot of each table is one setting. Arrays are (setting, rx_chain), and (tone,) if wide."""

    beams: Beams
    """The tables' slots, one after another."""
    blocks: list[Block]
    measured: Complex
    noise: Real
    """The variance of `measured`, from noise and from echoes that move."""
    coupling: Complex
    """The H_SI that should explain them."""
    room_share: float
    """What the declared room may add, over the SI's power."""


@dataclass(frozen=True, eq=False)
class Match:
    """Soundings against one H_SI. Arrays are (setting, rx_chain), in W or √W."""

    predicted: Complex
    """With chains of gain 1."""
    fitted: Complex
    """With the gains that fit best."""
    isotropic: Real
    """The SI's mean power if H_SI had random phases. Times `si_variance`, it is that error's power."""
    stated: Real
    """The power of the error that the declared tolerances allow."""
    weights: Real
    chain_gains: dict[str, tuple[Complex, Real]]
    """For "tx" and "rx": the gains (chain,), and their variances."""

    @property
    def level(self) -> float:
        """The fitted SI's power over the predicted."""
        fitted, predicted = (np.sum(self.weights * abs(each) ** 2) for each in (self.fitted, self.predicted))
        return float(fitted / (predicted + 1e-300))


def sound(probe: Probe, power_w: float, settings: int = SETTINGS, one_chain: bool = False) -> Soundings:
    """Measure random tables, with TX on. With `one_chain`, the TX chains take turns, a table each."""
    tables, heard, fits = [], [], []
    for index in range(math.ceil(settings / probe.frame.slots)):
        table = random_table(probe, power_w)
        table = within_limit(probe, alone(probe, table, index, power_w) if one_chain else table)
        blocks = probe.hold(table)
        if not any(block.clipped for block in blocks):
            tables.append(table)
            heard += blocks
            fits.append(fit(probe, blocks))
    if not tables:
        raise Breach("The receiver clips under every table. Check its gain, or use less power.")
    tx, precoder, rx = (
        np.concatenate([getattr(t, name) for t in tables]) for name in ("tx", "precoder", "rx")
    )
    return Soundings(
        Beams(tx, precoder, rx),
        heard,
        np.concatenate([each.gains for each in fits]),
        np.concatenate([each.variances for each in fits]),
        probe.coupling,
        ROOM_SHARE * probe.declared.tolerances.clutter,
    )


def match(probe: Probe, soundings: Soundings) -> Match:
    """Fit y = e^{jφ(table)} · a(rx_chain) · Σ b(tx_chain) · SI(rx_chain, tx_chain), by turns.

    It minimises Σ log(1 + |error|² / expected), so that the few beams which light a target weigh little.
    Each table has its own φ, since an oscillator's phase may wander.
    """
    declared, beams, measured = probe.declared, soundings.beams, soundings.measured
    chains = declared.tx.chains
    masks = np.eye(chains) if chains <= MOST_TX_CHAINS else np.ones((1, chains))
    by_chain = [replace(beams, precoder=beams.precoder * mask) for mask in masks]
    parts = np.stack([leak(declared, soundings.coupling, each) for each in by_chain], -1)
    predicted = parts.sum(-1)
    isotropic, stated = error_powers(probe, soundings, abs(predicted) ** 2)
    expected = stated + soundings.noise + LEAST_SHARE * np.maximum(isotropic, abs(predicted) ** 2)
    weights = 1 / (expected + abs(measured) ** 2)
    # The start takes the oscillator as steady, and gives every pair of chains a gain of its own.
    pairs = [_solve(parts[:, rx], measured[:, rx], weights[:, rx]) for rx in range(declared.rx.chains)]
    left, values, right = np.linalg.svd(np.array(pairs), full_matrices=False)
    rx_gains, tx_gains = left[:, 0] * values[0], right[0]
    for _ in range(_ROUNDS):
        products = weights * measured * (parts @ tx_gains * rx_gains).conj()
        turns = np.exp(1j * np.angle(products.reshape(-1, probe.frame.slots * len(rx_gains)).sum(1)))
        turned = parts * np.repeat(turns, probe.frame.slots)[:, None, None]
        by_tx = (turned * rx_gains[:, None]).reshape(-1, len(masks))
        tx_gains = _solve(by_tx, measured.ravel(), weights.ravel())
        by_rx = turned @ tx_gains
        rx_gains = (weights * measured * by_rx.conj()).sum(0) / ((weights * abs(by_rx) ** 2).sum(0) + 1e-300)
        errors = abs(measured - by_rx * rx_gains) ** 2
        weights = 1 / (errors + expected * max(1.0, float(np.median(errors / expected))))
    gains = {
        "tx": (tx_gains, _variances(by_tx, errors.reshape(-1, 1), weights.reshape(-1, 1))),
        "rx": (rx_gains, _variances(by_rx, errors, weights)),
    }
    return Match(predicted, by_rx * rx_gains, isotropic, stated, weights, gains)


def typical(ratios: Real) -> float:
    """The mean of squared complex Gaussian errors, by their median, which a few echoes do not move."""
    return float(np.median(ratios) / math.log(2))


def margin(count: int) -> float:
    """How far a variance, measured on `count` independent errors, may lie above the one declared.

    One real Gaussian error exceeds it with a chance of 2 in 10,000, and more errors do so less often.
    """
    return 2 + 12 / math.sqrt(count)


def error_powers(probe: Probe, soundings: Soundings, predicted_w: Real) -> tuple[Real, Real]:
    """`Match.isotropic` and `Match.stated`."""
    declared, sheet = probe.declared, probe.declared.tolerances
    beams, coupling = soundings.beams, soundings.coupling
    radiated = declared.tx.radiate(beams.tx, beams.precoder)
    combine, sent_w, gathered = declared.rx.combine, abs(radiated) ** 2, abs(beams.rx) ** 2 + 0j
    isotropic = combine(gathered, np.ones((len(radiated), declared.rx.elements), complex)).real
    isotropic = isotropic * sent_w.sum(-1, keepdims=True) * np.mean(abs(coupling) ** 2) + 1e-300
    # Each element's error scales the part of the SI that passes through that element.
    through_rx = combine(gathered, abs(radiated @ coupling.T) ** 2 + 0j).real
    through_tx = np.zeros_like(through_rx)
    for setting, gains in enumerate(beams.rx):
        heard = coupling if declared.rx.architecture == "fda" else declared.rx.matrix(gains).T @ coupling
        through_tx[setting] = abs(heard) ** 2 @ sent_w[setting]
    stated = sheet.element_variance * (through_rx + through_tx)
    if declared.tx.chains > MOST_TX_CHAINS:
        stated += sheet.chain_variance * np.maximum(through_tx, isotropic)
    # An error that has the SI's own structure grows with the SI, and any other with `isotropic`.
    share = sheet.si_variance + soundings.room_share
    return isotropic, stated + share * np.maximum(isotropic, predicted_w)


def _solve(columns: Complex, values: Complex, weights: Real) -> Complex:
    root = np.sqrt(weights)
    return np.asarray(np.linalg.lstsq(columns * root[:, None], values * root)[0], complex)


def _variances(columns: Complex, errors: Real, weights: Real) -> Real:
    """Of each column's coefficient, from the errors that the fit leaves. Columns are nearly orthogonal."""
    pull = weights * abs(columns) ** 2
    return np.asarray((pull * weights * errors).sum(0) / (pull.sum(0) ** 2 + 1e-300))
