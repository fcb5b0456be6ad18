"""A coupling matrix that a network analyser measured."""

import warnings
from collections.abc import Sequence
from io import StringIO
from pathlib import Path

import numpy as np

from hwif.arrays import Complex
from twin.errors import InputError

MAX_BYTES = 1 << 29


def read_coupling(
    path: Path, frequency_hz: float, tx_ports: Sequence[int], rx_ports: Sequence[int]
) -> Complex:
    """S[rx, tx] as (rx_port, tx_port), interpolated in magnitude and phase. Ports count from 1."""
    try:
        # Not skrf.Network, which would first try to unpickle the file.
        from skrf.io.touchstone import Touchstone
    except ModuleNotFoundError:
        raise InputError("Reading Touchstone needs scikit-rf. Install it: pip install scikit-rf") from None
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it is larger than {MAX_BYTES >> 20} MiB")
        raw = path.read_bytes()
        # Only comments can hold other than ASCII, so any code page will do.
        wide = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = StringIO(raw.decode("utf-16" if wide else "utf-8-sig", "replace"), newline=None)
        text.name = path.name.lower()
        with warnings.catch_warnings(action="ignore"):
            frequencies_hz, scattering = Touchstone(text).get_sparameter_arrays()
        if (
            len(frequencies_hz) == 0
            or not np.isfinite(scattering).all()
            or (np.diff(frequencies_hz) <= 0).any()
        ):
            raise ValueError("it must hold finite values at rising frequencies")
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the name.") from None
    except Exception as error:  # The parser raises whatever its input happens to cause.
        raise InputError(f"{path} is not usable Touchstone: {error}. Export it again as .sNp.") from None

    ports, count = [*tx_ports, *rx_ports], scattering.shape[-1]
    if not (
        tx_ports and rx_ports and len(set(ports)) == len(ports) and 1 <= min(ports) <= max(ports) <= count
    ):
        raise InputError(f"{path} has the ports 1 to {count}. Give each at most once, as a TX or an RX port.")
    low_hz, high_hz = frequencies_hz[[0, -1]]
    if not low_hz * (1 - 1e-9) <= frequency_hz <= high_hz * (1 + 1e-9):
        raise InputError(
            f"{path} covers {low_hz:g} to {high_hz:g} Hz, not the carrier of {frequency_hz:g} Hz. "
            "Measure it there, or correct node.carrier_hz."
        )
    position = float(np.interp(frequency_hz, frequencies_hz, np.arange(len(frequencies_hz))))
    chosen = np.ix_(np.subtract(rx_ports, 1), np.subtract(tx_ports, 1))
    below, above, share = (
        scattering[int(position)][chosen],
        scattering[int(np.ceil(position))][chosen],
        position % 1,
    )
    phase = np.angle(below) + share * np.angle(above * below.conj())
    return np.asarray(((1 - share) * np.abs(below) + share * np.abs(above)) * np.exp(1j * phase))
