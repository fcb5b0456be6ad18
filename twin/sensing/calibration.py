"""What a calibration measured, and its file."""

import io
import zipfile
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from hwif import Capabilities
from hwif.arrays import Complex, Real
from twin.errors import InputError

FORMAT = 1
MAX_BYTES = 1 << 29
_AGAIN = "Make a new one with `fdtwin calibrate`."


@dataclass(frozen=True, eq=False)
class Calibration:
    """It holds the SI channel, the elements' gains or both, and says of which front end."""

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

    @classmethod
    def of(cls, capabilities: Capabilities, **measured: Any) -> Self:
        tx, rx = capabilities.tx.positions_m, capabilities.rx.positions_m
        return cls(capabilities.carrier_hz, capabilities.serial, tx, rx, **measured)

    def check(self, capabilities: Capabilities) -> None:
        """Raise `InputError` unless this was measured on that front end."""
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
        elif self.serial != capabilities.serial:
            fault = f"on the specimen {self.serial!r}, and the front end is {capabilities.serial!r}"
        else:
            return
        raise InputError(f"calibration: it was measured {fault}. {_AGAIN}")

    def to_bytes(self) -> bytes:
        """The content of an .npz file."""
        buffer = io.BytesIO()
        arrays = {
            field.name: value for field in fields(self) if (value := getattr(self, field.name)) is not None
        }
        np.savez(buffer, format=FORMAT, **arrays)
        return buffer.getvalue()

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it unpacks to more than {MAX_BYTES >> 20} MiB")
            with np.load(path, allow_pickle=False) as stored:
                arrays = dict(stored)
            if "format" not in arrays or "serial" not in arrays:
                raise ValueError("it is some other .npz file")
            if (version := arrays["format"].item()) != FORMAT:
                raise ValueError(f"it has format {version}, and this release reads {FORMAT}; upgrade fdtwin")
            known = (field.name for field in fields(cls) if field.name in arrays)
            calibration = cls(
                **{name: arrays[name] if arrays[name].ndim else arrays[name].item() for name in known}
            )
            calibration._check_shapes()
        except OSError as error:
            raise InputError(
                f"calibration: {path} cannot be read ({error.strerror or error}). {_AGAIN}"
            ) from None
        except (ValueError, TypeError, EOFError, MemoryError, zipfile.BadZipFile) as error:
            raise InputError(f"calibration: {path} is not a usable calibration: {error}. {_AGAIN}") from None
        return calibration

    def _check_shapes(self) -> None:
        tx, rx = len(self.tx_positions_m), len(self.rx_positions_m)
        shapes = {
            "si_channel": (rx, tx),
            "tx_gains": (tx,),
            "rx_gains": (rx,),
            "si_variance": (),
            "gain_variance": (),
        }
        for name, shape in shapes.items():
            if (value := getattr(self, name)) is not None and (
                np.shape(value) != shape or not np.isfinite(value).all()
            ):
                raise ValueError(f"its {name} must be finite and of the shape {shape}")
        if (self.tx_gains is None) != (self.rx_gains is None) or min(
            self.si_variance, self.gain_variance
        ) < 0:
            raise ValueError("it has gains for only one panel, or a negative variance")


def element_gains(measured: Complex, expected: Complex) -> Complex:
    """Each element's error, from its response to a source at a known place, without the common factor."""
    ratios = measured / expected
    return np.asarray(ratios / (np.sqrt(np.mean(np.abs(ratios) ** 2)) * np.exp(1j * np.angle(ratios.sum()))))
