"""Fisher information and the position error bound. Axes are as in `Radio`."""

import numpy as np

from hwif.arrays import Complex, Real
from twin.physics.radio import Radio

# Below this ratio of eigenvalues, a matrix is singular up to rounding.
_SINGULAR = 1e-13


def least_slots(rx_chains: int, moving: bool = False) -> int:
    """The fewest that identify a position. Each slot of each chain gives two real numbers.

    A place and a reflectivity are five unknowns. Doppler is a sixth, and checking that fit takes a seventh.
    """
    return -(-(7 if moving else 5) // (2 * rx_chains))


def fisher_matrix(derivatives: Complex) -> Real:
    """2·Re(∂μᴴ ∂μ) from (..., parameter, observation), in complex Gaussian noise of unit power."""
    return np.asarray(2 * (derivatives.conj() @ derivatives.swapaxes(-1, -2)).real)


def reduced_fisher(nuisances: Complex, derivatives: Complex) -> Real:
    """The Fisher matrix that is left when each of `nuisances` has an unknown complex amplitude.

    Both are (..., row, observation). This equals the Schur complement of the whole matrix.
    """
    adjoint = nuisances.conj().swapaxes(-1, -2)
    gram = nuisances @ adjoint + np.finfo(float).tiny * np.eye(nuisances.shape[-2])
    return fisher_matrix(derivatives - derivatives @ adjoint @ np.linalg.inv(gram) @ nuisances)


def error_bound(information: Real) -> Real:
    """√Tr(J⁻¹) of matrices (..., n, n); infinite where J is singular."""
    values = np.linalg.eigvalsh(information)
    regular = values[..., 0] > _SINGULAR * values[..., -1]
    return np.where(regular, np.sqrt((1 / np.where(regular[..., None], values, 1)).sum(-1)), np.inf)


def echo_error_covariance(
    radio: Radio, radiated: Complex, combiner: Complex, points_m: Real, tx_variance: float, rx_variance: float
) -> Complex:
    """The covariance that unknown element errors give `Radio.echo`, to first order.

    Returns (..., channel, channel), where channel = slot · rx_chains + rx_chain.
    """
    return band_error_covariance(radio.at(0), radiated, combiner, points_m, tx_variance, rx_variance)


def band_error_covariance(
    radio: Radio, radiated: Complex, combiner: Complex, points_m: Real, tx_variance: float, rx_variance: float
) -> Complex:
    """The same for `Radio.band_envelope`, over (slot, rx_chain, node). An element errs alike on all."""
    slots, elements, chains = combiner.shape
    nodes, weights = radio.band.gauss(radio.information_nodes), combiner.swapaxes(1, 2).reshape(-1, elements)
    sent, heard = (
        side.at_nodes(points_m, nodes.offsets_hz)[..., None, :, :] for side in (radio.tx, radio.rx)
    )
    outward = sent * np.repeat(radiated, chains, axis=0)[:, None]
    back = heard * weights[:, None] * np.sqrt(nodes.weights * radio.band.subcarriers)[:, None]
    shape = (*points_m.shape[:-1], slots * chains * len(nodes.weights), -1)
    by_tx = (outward * back.sum(-1, keepdims=True)).reshape(shape)
    by_rx = (back * outward.sum(-1, keepdims=True)).reshape(shape)
    return np.asarray(
        tx_variance * by_tx @ by_tx.conj().swapaxes(-1, -2)
        + rx_variance * by_rx @ by_rx.conj().swapaxes(-1, -2)
    )


def position_information(
    radio: Radio,
    radiated: Complex,
    combiner: Complex,
    points_m: Real,
    reflectivity: float | Real,
    symbols: int,
    tx_variance: float = 0.0,
    rx_variance: float = 0.0,
) -> Real:
    """The paper's 5×5 Fisher matrix reduced to x, y and z, as (..., 3, 3), for one block of `symbols`.

    It is the sum over the radio's tones, with one unknown β for the band.
    `reflectivity` is |β|. With variances, the elements' unknown gain errors count as further noise.
    """
    _, combiner = radio.whiten(combiner)
    scale = np.asarray(reflectivity)[..., None, None] * np.sqrt(symbols / len(radiated))
    envelope = radio.band_envelope(radiated, combiner, points_m)
    rows = scale * envelope.reshape(*envelope.shape[:-3], -1)
    if tx_variance or rx_variance:
        errors = band_error_covariance(radio, radiated, combiner, points_m, tx_variance, rx_variance)
        root = np.linalg.cholesky(np.eye(rows.shape[-1]) + scale**2 * errors)
        rows = np.linalg.solve(root, rows.swapaxes(-1, -2)).swapaxes(-1, -2)
    return reduced_fisher(rows[..., :1, :], rows[..., 1:, :])


def block_snr(
    radio: Radio,
    radiated: Complex,
    combiner: Complex,
    points_m: Real,
    reflectivity: float | Real,
    symbols: int,
) -> Real:
    """An echo's SNR (...) after a matched filter over all the chains, symbols and tones of one block."""
    nodes, combiner = radio.band.gauss(radio.information_nodes), radio.whiten(combiner)[1]
    sent, heard = (side.at_nodes(points_m, nodes.offsets_hz) for side in (radio.tx, radio.rx))
    gain = np.abs(sent @ radiated.T) ** 2 * (np.abs(np.tensordot(heard, combiner, (-1, 1))) ** 2).sum(-1)
    return np.asarray(gain.mean(-1) @ nodes.weights * reflectivity**2 * symbols * radio.band.subcarriers)


def peb(
    radio: Radio,
    radiated: Complex,
    combiner: Complex,
    points_m: Real,
    reflectivity: float | Real,
    symbols: int,
) -> Real:
    """The position error bound in metres at points (..., xyz); infinite where no position is identified."""
    return error_bound(position_information(radio, radiated, combiner, points_m, reflectivity, symbols))


def envelope_peb(envelope: Complex) -> Real:
    """The PEB from an `echo_envelope` (..., 4, slot, chain) that is scaled to the block's whitened noise."""
    rows = envelope.reshape(*envelope.shape[:-2], envelope.shape[-2] * envelope.shape[-1])
    return error_bound(reduced_fisher(rows[..., :1, :], rows[..., 1:, :]))
