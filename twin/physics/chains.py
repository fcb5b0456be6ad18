"""One complex gain for each RF chain, from what every pair of a TX and an RX chain has heard."""

import numpy as np

from hwif import Panel
from hwif.arrays import Complex, Real

# Alternating least squares starts from the leading singular vector, so a few rounds settle it.
_ROUNDS = 8
# A chain at under this share of its panel's RMS gain is dead, as an element is.
DEAD_GAIN = 0.3


def fit_gains(correlation: Complex, energy: Real) -> tuple[Complex, Complex]:
    """The TX gains t and RX gains r that minimise Σ|y - r·t·e|², up to a factor that passes between them.

    `correlation` is Σ y·e* and `energy` is Σ|e|², both as (rx_chain, tx_chain), for what was heard (y) and
    what was expected (e).
    """
    tx = np.linalg.svd(correlation, full_matrices=False)[2][0]
    for _ in range(_ROUNDS):
        rx = correlation @ tx.conj() / (energy @ np.abs(tx) ** 2 + 1e-300)
        tx = rx.conj() @ correlation / (np.abs(rx) ** 2 @ energy + 1e-300)
    return tx, rx


def relative(gains: Complex) -> Complex:
    """`gains` over their geometric mean, with the first at zero phase. A dead chain gets 1.

    Only the product of a TX and an RX gain can be heard, so a panel's mean gain is taken to be nominal.
    """
    sizes = np.abs(gains)
    if not (live := sizes > DEAD_GAIN * np.sqrt(np.mean(sizes**2))).any():
        return np.ones(len(gains), complex)
    common = np.exp(np.log(sizes[live]).mean() + 1j * np.angle(gains[live][0]))
    return np.where(live, gains / common, 1)


def groups(panel: Panel) -> int:
    """Into how many equal runs the chains part the elements. In a fully connected panel they part none."""
    return 1 if panel.architecture == "fcps" else panel.chains


def per_element(panel: Panel, gains: Complex) -> Complex:
    """(element,), from one gain for each of the panel's `groups`."""
    return np.repeat(gains, panel.elements // len(gains))


def match_channels(tx: Panel, rx: Panel, measured: Complex, model: Complex) -> tuple[Complex, Complex, float]:
    """Gains of the TX and the RX `groups` that turn one channel (rx_element, tx_element) into another.

    The last result is the mean power of the entries that they leave unexplained.
    """
    shape = groups(rx), rx.elements // groups(rx), groups(tx), -1
    sent, received = fit_gains(
        (measured * model.conj()).reshape(shape).sum((1, 3)), (np.abs(model) ** 2).reshape(shape).sum((1, 3))
    )
    left = measured - per_element(rx, received)[:, None] * model * per_element(tx, sent)
    return sent, received, float(np.mean(np.abs(left) ** 2))
