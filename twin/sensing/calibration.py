"""What a calibration measured, and its file."""

import io
import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from hwif import Capabilities
from hwif.arrays import Complex, Real
from twin.errors import InputError
from twin.support.outputs import write_output

FORMAT = 1
# A reader of format 1 would take unaligned chains for aligned ones.
_FORMAT_WITH_CHAIN_GAINS = 2
MAX_BYTES = 1 << 29
_AGAIN = "Make a new one with `fdtwin calibrate`."
_CARRIERS_HZ = (1e6, 1e15)
_MAX_POSITION_M = 1e6
# Passive coupling cannot exceed 0 dB, and nothing measures -240 dB.
_SI_MAGNITUDES = (1e-12, 1.0)
# Gains are relative to the nominal ones, so near 1. These are 20 dB either way.
_GAIN_MAGNITUDES = (0.1, 10.0)
# An error larger than the largest coupling, or than a nominal gain, means that nothing was measured.
_MAX_VARIANCE = 1.0
_MAX_DELAY_S = 1e-3
_ARRAYS = (
    "tx_positions_m",
    "rx_positions_m",
    "si_channel",
    "tx_gains",
    "rx_gains",
    "offsets_hz",
    "chain_responses",
    "tx_chain_gains",
    "rx_chain_gains",
    "tx_chain_delays_s",
    "rx_chain_delays_s",
)


@dataclass(frozen=True, eq=False)
class Calibration:
    """It holds any of the SI channel, the elements' gains and the chains' errors of one front end."""

    carrier_hz: float
    serial: str
    tx_positions_m: Real
    rx_positions_m: Real
    si_channel: Complex | None = None
    """(rx_element, tx_element), with the elements' errors and the room's still echoes included."""
    si_variance: float = 0.0
    """Of each entry's measurement error."""
    tx_gains: Complex | None = None
    """(tx_element,). Each element's gain over its nominal one."""
    rx_gains: Complex | None = None
    gain_variance: float = 0.0
    """Of each gain's measurement error."""
    offsets_hz: Real | None = None
    """(frequency,), rising. Where `chain_responses` were measured, from the carrier."""
    chain_responses: Complex | None = None
    """(rx_chain, frequency). Each RX chain's delay and ripple times the TX chains' mean, as a gain near 1."""
    tx_chain_gains: Complex | None = None
    """(tx_chain,). Each chain's gain over its panel's mean, with the first at zero phase, as it was then.

    None where the chains are aligned. `si_channel` and the elements' gains do not hold these.
    """
    rx_chain_gains: Complex | None = None
    tx_chain_delays_s: Real | None = None
    """(tx_chain,). Each TX chain's delay less their mean. None without a wide frame."""
    rx_chain_delays_s: Real | None = None
    """(rx_chain,). Each RX chain's delay plus the TX chains' mean: the slope of `chain_responses`."""
    check_residual: float | None = None
    """The share of the fresh soundings' power that this failed to predict. None if it was not checked."""

    def __post_init__(self) -> None:
        # Lists, integers and rare precisions become what the linear algebra takes. `fault` names the rest.
        for name in _ARRAYS:
            with suppress(ValueError, TypeError), np.errstate(over="ignore"):
                array = np.asarray(getattr(self, name))
                if array.dtype.kind in "iufc":
                    wide = complex if array.dtype.kind == "c" else float
                    usual = array.dtype in (np.complex64, np.complex128, np.float64)
                    object.__setattr__(self, name, array if usual else array.astype(wide))

    @classmethod
    def of(cls, capabilities: Capabilities, **measured: Any) -> Self:
        tx, rx = capabilities.tx.positions_m, capabilities.rx.positions_m
        return cls(capabilities.carrier_hz, capabilities.serial, tx, rx, **measured)

    def check(self, capabilities: Capabilities) -> None:
        """Raise `InputError` unless this is sound, and was measured on that front end."""
        if fault := self.fault():
            raise InputError(f"calibration: it is not usable: {fault}. {_AGAIN}")
        pairs = (
            (self.tx_positions_m, capabilities.tx.positions_m),
            (self.rx_positions_m, capabilities.rx.positions_m),
        )
        if not np.isclose(self.carrier_hz, capabilities.carrier_hz, rtol=1e-6):
            fault = f"at {self.carrier_hz:g} Hz, and the front end works at {capabilities.carrier_hz:g} Hz"
        elif any(
            mine.shape != theirs.shape or not np.allclose(mine, theirs, atol=1e-7) for mine, theirs in pairs
        ):
            fault = "on panels with other elements than the front end's"
        elif self.chain_responses is not None and len(self.chain_responses) != capabilities.rx.chains:
            fault = (
                f"on {len(self.chain_responses)} RX chains, and the front end has {capabilities.rx.chains}"
            )
        elif any(
            values is not None and len(values) != panel.chains
            for panel, both in (
                (capabilities.tx, (self.tx_chain_gains, self.tx_chain_delays_s)),
                (capabilities.rx, (self.rx_chain_gains, self.rx_chain_delays_s)),
            )
            for values in both
        ):
            fault = "on panels with other chains than the front end's"
        elif self.serial != capabilities.serial:
            fault = f"on the specimen {self.serial!r}, and the front end is {capabilities.serial!r}"
        else:
            return
        raise InputError(f"calibration: it was measured {fault}. {_AGAIN}")

    def responses_at(self, offsets_hz: Real) -> Complex | None:
        """`chain_responses` as (rx_chain, frequency); None unless they were measured over all of those."""
        known, responses = self.offsets_hz, self.chain_responses
        if (
            known is None
            or responses is None
            or not known[0] - 1 <= offsets_hz.min() <= offsets_hz.max() <= known[-1] + 1
        ):
            return None
        logarithms = np.log(np.abs(responses)) + 1j * np.unwrap(np.angle(responses))
        return np.asarray(np.exp([np.interp(offsets_hz, known, each) for each in logarithms]))

    def to_bytes(self) -> bytes:
        """The content of an .npz file."""
        buffer = io.BytesIO()
        arrays = {
            field.name: value for field in fields(self) if (value := getattr(self, field.name)) is not None
        }
        np.savez(buffer, format=_format_of(arrays), **arrays)
        return buffer.getvalue()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file that a scenario's `calibration` key reads, whole or not at all."""
        if fault := self.fault():
            raise InputError(f"calibration: it is not usable, and was not saved: {fault}. {_AGAIN}")
        write_output(Path(path), self.to_bytes())

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            arrays = _read_arrays(path, ["format", *(field.name for field in fields(cls))])
            if "format" not in arrays or "serial" not in arrays:
                raise ValueError("it is some other .npz file")
            if (version := arrays["format"].item()) != _format_of(arrays):
                raise ValueError(
                    f"it has format {version!r:.20}, and this release reads {FORMAT}, or "
                    f"{_FORMAT_WITH_CHAIN_GAINS} with the chains' gains; upgrade fdtwin"
                )
            known = (field.name for field in fields(cls) if field.name in arrays)
            calibration = cls(
                **{name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in known}
            )
            if fault := calibration.fault():
                raise ValueError(fault)
        except OSError as error:
            raise InputError(
                f"calibration: {path} cannot be read ({error.strerror or error}). {_AGAIN}"
            ) from None
        except Exception as error:  # zipfile and NumPy raise whatever damage happens to cause.
            raise InputError(f"calibration: {path} is not a usable calibration: {error}. {_AGAIN}") from None
        return calibration

    def fault(self) -> str:
        """Why no front end can have given these values, or nothing if one can."""
        return next(self._faults(), "")

    def _faults(self) -> Iterator[str]:
        """Each test relies on those before it, so only the first fault may be taken."""
        if not isinstance(self.serial, str):
            yield "its serial must be text"
        limits = {
            "carrier_hz": _CARRIERS_HZ,
            "si_variance": (0, _MAX_VARIANCE),
            "gain_variance": (0, _MAX_VARIANCE),
        }
        if self.check_residual is not None:
            limits["check_residual"] = (0, 1)
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            number = value.item() if isinstance(value, np.ndarray | np.generic) and not value.ndim else value
            if not (isinstance(number, int | float) and low <= number <= high):
                yield f"its {name} must be a number from {low:g} to {high:g}"
        for name in ("tx_positions_m", "rx_positions_m"):
            places = getattr(self, name)
            shaped = _holds(places, "f") and places.shape[1:] == (3,) and places.size
            if not (shaped and np.abs(places).max() <= _MAX_POSITION_M):
                yield f"its {name} must be finite places in metres, of the shape (elements, 3)"
        if (self.tx_gains is None) != (self.rx_gains is None):
            yield "it has gains for only one panel"
        tx, rx = len(self.tx_positions_m), len(self.rx_positions_m)
        for name, shape, (low, high) in (
            ("si_channel", (rx, tx), _SI_MAGNITUDES),
            ("tx_gains", (tx,), _GAIN_MAGNITUDES),
            ("rx_gains", (rx,), _GAIN_MAGNITUDES),
        ):
            if (array := getattr(self, name)) is None:
                continue
            if not (_holds(array, "fc") and array.shape == shape and np.isfinite(array).all()):
                yield f"its {name} must be finite numbers of the shape {shape}"
            with np.errstate(over="ignore"):
                magnitudes = np.abs(array)
            if (largest := magnitudes.max()) > high:
                yield f"its {name} reaches {largest:.3g}, and a linear magnitude over {high:g} is impossible"
            if np.sqrt(np.mean(magnitudes**2)) < low:
                yield f"its {name} is zero or nearly so, with an RMS magnitude below {low:g}"
        yield from self._response_faults()
        yield from self._chain_faults()

    def _chain_faults(self) -> Iterator[str]:
        if (self.tx_chain_gains is None) != (self.rx_chain_gains is None):
            yield "it has the chains' gains for only one panel"
        for kind, kinds, (low, high) in (
            ("gains", "fc", _GAIN_MAGNITUDES),
            ("delays_s", "f", (0, _MAX_DELAY_S)),
        ):
            for name in (f"tx_chain_{kind}", f"rx_chain_{kind}"):
                if (array := getattr(self, name)) is None:
                    continue
                if not (_holds(array, kinds) and array.ndim == 1 and array.size):
                    yield f"its {name} must be one number for each chain"
                with np.errstate(over="ignore"):
                    magnitudes = np.abs(array)
                if not ((low <= magnitudes) & (magnitudes <= high)).all():
                    yield f"its {name} must have magnitudes from {low:g} to {high:g}"

    def _response_faults(self) -> Iterator[str]:
        offsets_hz, responses = self.offsets_hz, self.chain_responses
        if offsets_hz is None or responses is None:
            if offsets_hz is not None or responses is not None:
                yield "it has only one of offsets_hz and chain_responses"
            return
        listed = _holds(offsets_hz, "f") and offsets_hz.ndim == 1 and len(offsets_hz) > 1
        if not (listed and np.abs(offsets_hz).max() < self.carrier_hz and (np.diff(offsets_hz) > 0).all()):
            yield "its offsets_hz must be two or more rising distances from the carrier, in hertz"
        if not (_holds(responses, "fc") and responses.shape[1:] == offsets_hz.shape and responses.size):
            yield f"its chain_responses must be numbers of the shape (RX chains, {len(offsets_hz)})"
        with np.errstate(over="ignore"):
            magnitudes = np.abs(responses)
        low, high = _GAIN_MAGNITUDES
        if not ((low <= magnitudes) & (magnitudes <= high)).all():
            yield f"its chain_responses must have linear magnitudes from {low:g} to {high:g}"


def _format_of(arrays: dict[str, Any]) -> int:
    return _FORMAT_WITH_CHAIN_GAINS if "tx_chain_gains" in arrays else FORMAT


def _holds(value: object, kinds: str) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in kinds


def _read_arrays(path: Path, names: list[str]) -> dict[str, Any]:
    """Those of `names` that an .npz file has. Their declared sizes are checked before memory is taken."""
    if path.exists() and not path.is_file():
        raise ValueError("it is not a file")
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_BYTES >> 20} MiB")
        for entry in archive.infolist():
            if (name := entry.filename.removesuffix(".npy")) not in names:
                continue
            with archive.open(entry) as file:
                npy = np.lib.format
                old = npy.read_magic(file) == (1, 0)
                shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
                if math.prod(shape) * max(dtype.itemsize, 1) > entry.file_size:
                    raise ValueError(f"its {name} declares the shape {shape}, which is more than it holds")
                file.seek(0)
                arrays[name] = npy.read_array(file, allow_pickle=False)
    return arrays


def element_gains(measured: Complex, expected: Complex) -> Complex:
    """Each element's error, from its response to a source at a known place, without the common factor."""
    ratios = measured / expected
    return np.asarray(ratios / (np.sqrt(np.mean(np.abs(ratios) ** 2)) * np.exp(1j * np.angle(ratios.sum()))))
