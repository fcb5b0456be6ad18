"""The beams of each sounding. None of them relies on the chains being aligned."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard

from hwif import Beams, Capabilities, FrontEndError, Panel
from hwif.arrays import Complex, Integer, Real

# A sounding of the chains, of the tones or for the check has at least this many slots.
_SLOTS = 128
# Unmixing by a codebook may raise the noise in its worst direction by this factor in amplitude.
_WORST_CONDITION = 30.0


@dataclass(frozen=True, eq=False)
class Patterns:
    """Slots that are made a table at a time, since all of them at once can fill the memory."""

    total: int
    table: Callable[[Integer], Beams]

    @property
    def beams(self) -> Beams:
        return self.table(np.arange(self.total))


def _listed(tx: Complex, precoder: Complex, rx: Complex) -> Patterns:
    return Patterns(len(tx), lambda slots: Beams(tx[slots], precoder[slots], rx[slots]))


def check_codebooks(capabilities: Capabilities) -> None:
    """Raise `FrontEndError` unless each fixed codebook can tell its panel's elements apart."""
    for side, panel in (("TX", capabilities.tx), ("RX", capabilities.rx)):
        if panel.codebook is None:
            continue
        if panel.chains > 1:
            reason = f"{panel.chains} chains, which its beams cannot sound one by one"
        elif (
            len(panel.codebook) < panel.elements or np.linalg.cond(panel.codebook[..., 0]) > _WORST_CONDITION
        ):
            reason = f"its {len(panel.codebook)} beams cannot tell its {panel.elements} elements apart"
        else:
            continue
        raise FrontEndError(
            f"The {side} panel cannot be calibrated: it has a fixed codebook, and {reason}. "
            "Run without a calibration, or import the SI channel with --touchstone."
        )


class ElementPatterns:
    """Every pair of a TX and an RX pattern, from which the channel between all the elements follows."""

    def __init__(self, capabilities: Capabilities, tx_chain: int) -> None:
        """A fully connected TX panel is driven by `tx_chain` alone, since unaligned chains can cancel."""
        self._tx, self._rx, rng = capabilities.tx, capabilities.rx, np.random.default_rng(0)
        self._tx_gains, self._precoders = _tx_patterns(self._tx, tx_chain, rng)
        self._rx_gains = _rx_patterns(self._rx, rng)
        self.patterns = Patterns(len(self._tx_gains) * len(self._rx_gains), self._table)

    def _table(self, pairs: Integer) -> Beams:
        receiving, sending = np.divmod(pairs, len(self._tx_gains))
        return Beams(self._tx_gains[sending], self._precoders[sending], self._rx_gains[receiving])

    def unmix(self, heard: Complex, variance: float) -> tuple[Complex, float]:
        """The channel (rx_element, tx_element) and its entries' variance, from `heard` (slot, rx_chain)."""
        combiners = self._rx.matrix(self._rx_gains).swapaxes(1, 2).reshape(-1, self._rx.elements)
        measured = heard.reshape(len(self._rx_gains), len(self._tx_gains), -1).swapaxes(1, 2)
        rx, tx = np.linalg.pinv(combiners), np.linalg.pinv(self._tx.radiate(self._tx_gains, self._precoders))
        variance *= float(np.vdot(rx, rx).real / len(rx) * np.vdot(tx, tx).real / len(tx))
        return rx @ measured.reshape(len(combiners), -1) @ tx.T, variance


def chain_patterns(capabilities: Capabilities) -> Patterns:
    """The TX chains take turns under each pattern, and all the links of an element have one gain.

    Every chain of a fully connected panel then sees the same channel, whatever that is.
    """
    chains, rng = capabilities.tx.chains, np.random.default_rng(1)
    count = math.ceil(_SLOTS / chains)
    tx, rx = (
        np.repeat(np.repeat(_scattered(panel, count, rng)[..., :1], panel.links, -1), chains, 0)
        for panel in (capabilities.tx, capabilities.rx)
    )
    return _listed(tx, np.tile(np.eye(chains, dtype=complex), (count, 1)), rx)


def tone_patterns(capabilities: Capabilities) -> Patterns:
    """The slots light one TX chain each, in turn, through scattered patterns."""
    chains, rng = capabilities.tx.chains, np.random.default_rng(0)
    count = math.ceil(_SLOTS / chains)
    tx, rx = (_scattered(panel, count * chains, rng) for panel in (capabilities.tx, capabilities.rx))
    return _listed(tx, np.tile(np.eye(chains, dtype=complex), (count, 1)), rx)


def check_patterns(capabilities: Capabilities) -> Patterns:
    """Beams that no fit has used, with all the TX chains driven at once, as in a run."""
    rng = np.random.default_rng(2)
    tx, rx = (_scattered(panel, _SLOTS, rng) for panel in (capabilities.tx, capabilities.rx))
    return _listed(tx, np.exp(2j * np.pi * rng.random((_SLOTS, capabilities.tx.chains))), rx)


def _scattered(panel: Panel, count: int, rng: np.random.Generator) -> Complex:
    if panel.codebook is not None:
        return panel.codebook[rng.integers(len(panel.codebook), size=count)].astype(complex)
    return _gains(panel, rng.choice([-1.0, 1.0], (count, panel.elements, panel.links)))


def _signs(size: int, rng: np.random.Generator) -> Real:
    """Orthogonal patterns (pattern, element), scrambled so that none happens to match the SI's own shape."""
    full = hadamard(1 << math.ceil(math.log2(size)))[:, :size]
    return np.asarray(np.vstack([full, -full[:1]]) * rng.choice([-1.0, 1.0], size))


def _gains(panel: Panel, signs: Real) -> Complex:
    """Two settings half a turn apart, which every phase shifter has or comes near."""
    return panel.gains(panel.snap(signs * np.pi / 2 + (0.1 if panel.phase_bits == 1 else 0.0)))


def _tx_patterns(panel: Panel, chain: int, rng: np.random.Generator) -> tuple[Complex, Complex]:
    chains = np.eye(panel.chains, dtype=complex)
    if panel.codebook is None and panel.architecture == "fda":
        signs = _signs(panel.elements, rng)
        return np.ones((len(signs), panel.elements, 1), complex), signs.astype(complex)
    if panel.codebook is None and panel.architecture == "fcps":
        signs = _signs(panel.elements, rng)
        gains = _gains(panel, np.repeat(signs[..., None], panel.links, axis=-1))
        return gains, np.tile(chains[chain], (len(signs), 1))
    column = _rx_patterns(panel, rng)
    return np.tile(column, (panel.chains, 1, 1)), np.repeat(chains, len(column), axis=0)


def _rx_patterns(panel: Panel, rng: np.random.Generator) -> Complex:
    """Each chain listens through another pattern."""
    if panel.codebook is not None:
        return panel.codebook.astype(complex)
    if panel.architecture == "fda":
        return np.ones((1, panel.elements, 1), complex)
    if panel.architecture == "fcps":
        signs = _signs(panel.elements, rng)
        rows = np.arange(-(-len(signs) // panel.chains) * panel.chains) % len(signs)
        return _gains(panel, signs[rows].reshape(-1, panel.chains, panel.elements).swapaxes(1, 2))
    return _gains(panel, np.tile(_signs(panel.elements // panel.chains, rng), panel.chains)[..., None])
