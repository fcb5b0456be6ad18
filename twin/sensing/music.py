"""MUSIC: how many sources there are, their Doppler shifts, and their places in the near field."""

import numpy as np

from hwif.arrays import Complex, Integer, Real


def count_sources(singular_values: Real, shape: tuple[int, ...], dynamic_range: float = 3e-4) -> int:
    """How many singular values of a matrix of `shape` stand above white noise of unit power.

    The largest of noise alone exceeds √m + √n + t with a chance below exp(-t²). Those more than
    `dynamic_range` below the strongest in power are that source's own movement.
    """
    floor = max(np.sqrt(shape).sum() + 1.5, singular_values[0] * np.sqrt(dynamic_range))
    return int((singular_values > floor).sum())


def rotations(snapshots: Complex, most: int, dynamic_range: float) -> Real:
    """The turn in radians, between snapshots, of each source in (snapshot, channel), by ESPRIT."""
    vectors, values, _ = np.linalg.svd(snapshots, full_matrices=False)
    signal = vectors[:, : min(count_sources(values, snapshots.shape, dynamic_range), most)]
    if signal.shape[1] == 0:
        return np.zeros(0)
    return np.angle(np.linalg.eigvals(np.linalg.lstsq(signal[:-1], signal[1:])[0]))


def signal_subspace(snapshots: Complex, sources: int) -> Complex:
    """Orthonormal columns (channel, source) from (snapshot, channel)."""
    return np.linalg.svd(snapshots.T, full_matrices=False)[0][:, :sources]


def null_spectrum(responses: Complex, signal: Complex) -> Real:
    """The share of each response (..., channel) that lies in the noise subspace.

    MUSIC's spectrum is the reciprocal.
    """
    within = responses @ signal.conj().astype(responses.dtype)
    total = np.einsum("...c,...c->...", responses.conj(), responses).real
    return np.asarray(1 - (within.real**2 + within.imag**2).sum(-1) / (total + 1e-30)).clip(1e-7)


def deepest(spectrum: Real, cells: Integer, count: int) -> Integer:
    """The indices of up to `count` least values, no two of which share a cell."""
    most = min(40 * count, len(spectrum))
    order = np.argpartition(spectrum, most - 1)[:most]
    order = order[np.argsort(spectrum[order])]
    first = np.unique(cells[order], return_index=True)[1]
    return np.asarray(order[np.sort(first)[:count]])
