"""The driver's TOML, and the capabilities that it declares."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StrictBool, model_validator

from hwif.arrays import Complex, Real
from hwif.checks import TOLERANCE
from hwif.drivers.gnuradio.carrier import pulse_peak
from hwif.drivers.gnuradio.commands import Commands
from hwif.drivers.gnuradio.ofdm import LARGEST_WINDOW
from hwif.panel import Panel
from hwif.records import Capabilities, Frame, Tolerances
from hwif.transport.endpoint import Endpoint

_RESOURCE = re.compile(r"TCPIP[0-9]?::([A-Za-z0-9][A-Za-z0-9._-]*)::([0-9]{1,5})::SOCKET")
# The share of the SDR's rate over which its filters are usually flat.
_PASSBAND = 0.8
# Shorter pulses do not fit in that passband, and their power shows no timing.
_FEWEST_SHAPED = 4
# The samples of one chain that pass each second. The driver holds a quarter of a second of them.
_MAX_STREAM_HZ = 5e7

Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Count = Annotated[int, Field(strict=True)]
Decibels = Annotated[Number, Field(ge=-200, le=100)]
Seconds = Annotated[Number, Field(gt=0, le=60)]
Variance = Annotated[Number, Field(ge=0, le=100)]
_Metres = Annotated[Number, Field(ge=-1e4, le=1e4)]
Point = tuple[_Metres, _Metres, _Metres]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Side(_Table):
    """One panel, and the chains behind it."""

    architecture: Literal["fcps", "pcps", "pcm"] = "fcps"
    full_scale_dbm: tuple[Decibels, ...] = Field(min_length=1, max_length=64)
    """For each chain, the power at the analog network's port that a sample of magnitude 1 stands for."""
    phase_deg: tuple[Number, ...] | None = None
    """For each chain, the phase that it adds."""
    elements_per_chain: Annotated[Count, Field(ge=1, le=8192)]
    first_element_m: Point
    element_step_m: Point
    chain_step_m: Point
    feed_file: str | None = None
    phase_range_deg: Annotated[Number, Field(gt=0, le=360)] = 360
    phase_bits: Annotated[Count, Field(ge=1, le=16)] | None = None
    pattern_exponent: Annotated[Number, Field(ge=0, le=50)] = 0
    codebook_file: str | None = None
    elements_per_row: Annotated[Count, Field(ge=1, le=8192)] | None = None
    """For a planar panel. A chain's elements then run along `element_step_m`, row after row."""
    row_step_m: Point = (0, 0, 0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.phase_deg is not None and len(self.phase_deg) != self.chains:
            raise ValueError(f"give phase_deg {self.chains} values, one a chain, as full_scale_dbm has")
        if self.elements_per_chain > 1 and not any(self.element_step_m):
            raise ValueError("element_step_m is zero; give the step from one element to the next")
        if (self.elements_per_row is not None) != any(self.row_step_m):
            raise ValueError("give elements_per_row and row_step_m together, or neither")
        if self.elements_per_chain % (self.elements_per_row or 1):
            raise ValueError("elements_per_row must divide elements_per_chain")
        return self

    @property
    def chains(self) -> int:
        return len(self.full_scale_dbm)

    @property
    def full_scale_w(self) -> float:
        """Of the chain that clips first."""
        return float(_watts(min(self.full_scale_dbm)))

    def scale(self, direction: int) -> Complex:
        """(chain,), in √W a unit. `direction` is 1 from the SDR to the panel, and -1 back."""
        phases = np.radians(self.phase_deg or 0.0)
        return np.asarray(np.sqrt(_watts(np.array(self.full_scale_dbm))) * np.exp(1j * direction * phases))

    def panel(self, folder: Path) -> Panel:
        row = self.elements_per_row or self.elements_per_chain
        places = np.indices((self.chains, self.elements_per_chain // row, row)).reshape(3, -1).T
        steps_m = np.array([self.chain_step_m, self.row_step_m, self.element_step_m])
        positions_m = self.first_element_m + places @ steps_m
        feed = None if self.feed_file is None else read_array(folder / self.feed_file, (len(places),))
        if feed is not None and not feed.all():
            raise ValueError(f"{self.feed_file} holds a zero. Give every element's feed a gain.")
        shifters = self.phase_range_deg, self.phase_bits
        panel = Panel(positions_m, self.chains, self.architecture, feed, *shifters, self.pattern_exponent)
        if self.codebook_file is None:
            return panel
        return replace(panel, codebook=_read_codebook(folder / self.codebook_file, panel))


class Samples(_Table):
    tx_endpoint: str = "tcp://127.0.0.1:5601"
    rx_endpoint: str = "tcp://127.0.0.1:5602"
    lead_s: Annotated[Seconds, Field(le=1)] = 0.02
    max_delay_s: Annotated[Seconds, Field(le=5)] = 0.25
    timeout_s: Seconds = 2.0
    latency_s: Annotated[Number, Field(ge=-1, le=1)] | None = None


class Scpi(_Table):
    resource: str = "TCPIP::127.0.0.1::5025::SOCKET"
    timeout_s: Seconds = 0.5
    load_s: Annotated[Seconds, Field(le=5)] = 0.01
    min_dwell: Annotated[Count, Field(ge=1, le=10_000)] = 1
    settle: Annotated[Count, Field(ge=0, le=10_000)] = 0
    max_slots: Annotated[Count, Field(ge=1, le=64)] = 64
    commands: Commands = Commands()
    first_beam: Annotated[Count, Field(ge=0, le=10**6)] = 0


class Ue(_Table):
    position_m: Point
    position_error_m: Annotated[Number, Field(ge=0, le=100)] = 0.01


class Errors(_Table):
    """No bench is exact, so the defaults make the controller cancel adaptively."""

    element_variance: Variance = 0.0
    si_variance: Variance = 0.0
    si_drift_variance: Variance = 0.0
    si_drift_per_s: Variance = 0.0
    nonlinear: StrictBool = False
    clutter: StrictBool = True
    chain_delay_s: Annotated[Number, Field(ge=0, le=1e-3)] = 0.0
    ripple_variance: Variance = 0.0
    chain_variance: Variance = 0.0


class Settings(_Table):
    carrier_hz: Annotated[Number, Field(ge=1e8, le=1e13)]
    sample_rate_hz: Annotated[Number, Field(ge=1e3, le=1e10)]
    """The SDR's."""
    max_power_dbm: Decibels
    chain_noise_dbm: Decibels
    antenna_noise_dbm: Decibels | None = None
    si_file: str | None = None
    allow_remote: StrictBool = False
    tx: Side
    rx: Side
    ue: Ue | None = None
    samples: Samples = Samples()
    scpi: Scpi = Scpi()
    tolerances: Errors = Errors()
    samples_per_symbol: Annotated[Count, Field(ge=1, le=8192)] = 1
    symbol_rate_hz: Annotated[Number, Field(ge=1, le=1e7)] | None = None
    """If given, each symbol is a timed burst, and the samples between two bursts do not pass."""
    max_subcarriers: Annotated[Count, Field(ge=1, le=1024)] = 1
    max_bandwidth_hz: Annotated[Number, Field(ge=1e3)] | None = None

    @property
    def symbols_per_s(self) -> float:
        return self.symbol_rate_hz or self.sample_rate_hz / self.samples_per_symbol

    @property
    def bandwidth_hz(self) -> float:
        """Of the widest frame, or 0 if no tones are offered."""
        return (self.max_bandwidth_hz or _PASSBAND * self.sample_rate_hz) if self.max_subcarriers > 1 else 0.0

    def back_off(self, frame: Frame) -> float:
        """The share of the precoder's amplitude that is sent. What is received is divided by it.

        One noise is declared for all frames, so with tones on offer they all have the widest one's density.
        """
        if not self.bandwidth_hz:
            return 1.0
        single_hz = self.sample_rate_hz / self.samples_per_symbol
        width_hz = frame.subcarriers * frame.spacing_hz if frame.subcarriers > 1 else single_hz
        return math.sqrt(min(width_hz / self.bandwidth_hz, 1))

    def sample_noise_w(self, declared: Capabilities) -> float:
        """Of one of the SDR's samples. The declared noise is the widest frame's, or else a symbol's."""
        noise_w = declared.chain_noise_w + declared.antenna_noise_w * declared.rx.elements
        if self.bandwidth_hz:
            return noise_w * self.sample_rate_hz / self.bandwidth_hz
        return noise_w * self.samples_per_symbol

    @model_validator(mode="after")
    def _timed(self) -> Self:
        step, rate_hz = self.samples_per_symbol, self.sample_rate_hz
        if 1 < step < _FEWEST_SHAPED:
            raise ValueError(f"a pulse needs samples_per_symbol of {_FEWEST_SHAPED} or more; 8 is best")
        apart = rate_hz / self.symbols_per_s
        if abs(apart - round(apart)) > 1e-6 or round(apart) < step:
            raise ValueError(
                f"symbol_rate_hz puts the symbols {apart:.9g} samples apart; "
                f"make that a whole number, and at least samples_per_symbol = {step}"
            )
        if step == 1 and round(apart) > 1:
            raise ValueError("a burst of one sample has no shape; set samples_per_symbol with symbol_rate_hz")
        if (stream_hz := self.symbols_per_s * step) > _MAX_STREAM_HZ:
            raise ValueError(
                f"{stream_hz:g} samples a second would pass, and the driver takes {_MAX_STREAM_HZ:g}; "
                "lower sample_rate_hz, or send timed bursts with a lower symbol_rate_hz"
            )
        if self.max_subcarriers == 1:
            if self.max_bandwidth_hz is not None:
                raise ValueError("max_bandwidth_hz is for OFDM; set max_subcarriers too")
            return self
        if self.bandwidth_hz > rate_hz:
            raise ValueError("max_bandwidth_hz is above sample_rate_hz; give the SDR's passband")
        window = math.ceil(self.max_subcarriers * rate_hz / self.bandwidth_hz - 1e-9)
        if window > LARGEST_WINDOW * step:
            raise ValueError(
                f"{self.max_subcarriers} subcarriers and their prefix need samples_per_symbol of "
                f"{math.ceil(window / LARGEST_WINDOW)} or more; raise it, or lower max_subcarriers"
            )
        return self

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if (resource := _RESOURCE.fullmatch(self.scpi.resource)) is None:
            raise ValueError("scpi.resource must name one instrument, as TCPIP::HOST::PORT::SOCKET")
        places = {
            "samples.tx_endpoint": self.samples.tx_endpoint,
            "samples.rx_endpoint": self.samples.rx_endpoint,
            "scpi.resource": f"tcp://{resource[1]}:{resource[2]}",
        }
        seen: dict[Endpoint, str] = {}
        for key, text in places.items():
            try:
                endpoint = Endpoint.parse(text, bind=False)
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
            if not (endpoint.loopback or self.allow_remote):
                raise ValueError(
                    f"{key} is on another machine, over a link that has no authentication; "
                    "on a network that you trust, set allow_remote = true"
                )
            if seen.setdefault(endpoint, key) != key:
                raise ValueError(f"{key} is the same as {seen[endpoint]}; give each a port of its own")
        return self

    @model_validator(mode="after")
    def _coded(self) -> Self:
        for name, side in (("tx", self.tx), ("rx", self.rx)):
            if f"{name}_codes" in self.scpi.commands.load_fields and side.phase_bits is None:
                raise ValueError(f"scpi.commands.load uses {{{name}_codes}}; set {name}.phase_bits")
            if f"{name}_beam" in self.scpi.commands.load_fields and side.codebook_file is None:
                raise ValueError(f"scpi.commands.load uses {{{name}_beam}}; set {name}.codebook_file")
        return self

    def capabilities(self, folder: Path) -> Capabilities:
        tx, rx, wide = self._panel("tx", folder), self._panel("rx", folder), self.max_subcarriers > 1
        return Capabilities(
            name="gnuradio",
            carrier_hz=self.carrier_hz,
            sample_rate_hz=self.symbols_per_s,
            tx=tx,
            rx=rx,
            max_power_w=float(_watts(self.max_power_dbm)),
            chain_noise_w=float(_watts(self.chain_noise_dbm)),
            antenna_noise_w=0.0 if self.antenna_noise_dbm is None else float(_watts(self.antenna_noise_dbm)),
            # It is the pulse's peak that clips.
            full_scale_w=self.rx.full_scale_w / pulse_peak(self.samples_per_symbol) ** 2,
            max_slots=self.scpi.max_slots,
            # A single carrier is found by comparing neighbours within a dwell.
            min_dwell=max(self.scpi.min_dwell, self.scpi.settle + (1 if wide else 2)),
            settle=self.scpi.settle,
            # The precoder is applied to samples that leave `lead_s` early.
            load_s=round(self.scpi.load_s + self.samples.lead_s, 9),
            tolerances=Tolerances(**self.tolerances.model_dump()),
            controls=() if self.ue is None else ("ue",),
            max_subcarriers=self.max_subcarriers,
            max_bandwidth_hz=self.bandwidth_hz,
        )

    def _panel(self, name: Literal["tx", "rx"], folder: Path) -> Panel:
        panel = (self.tx if name == "tx" else self.rx).panel(folder)
        if (beams := panel.codebook) is None or f"{name}_beam" in self.scpi.commands.load_fields:
            return panel
        if np.abs(panel.gains(panel.phases(beams)) - beams).max() > TOLERANCE:
            raise ValueError(
                f"{name}.codebook_file has gains that phases alone do not give. "
                f"Send the beam's index, with {{{name}_beam}} in scpi.commands.load."
            )
        return panel


def read_array(path: Path, shape: tuple[int, ...]) -> Complex:
    array = _read(path)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{path} has the shape {array.shape}. It must be {shape}, and finite throughout.")
    return array


def _read_codebook(path: Path, panel: Panel) -> Complex:
    array = _read(path)
    beams = array[..., None] if array.ndim == 2 else array
    if beams.shape[1:] != (panel.elements, panel.links) or not beams.size or not np.isfinite(beams).all():
        raise ValueError(
            f"{path} has the shape {array.shape}. It must be (beams, {panel.elements}, {panel.links}), "
            "and finite throughout. With one link the last axis may be left out."
        )
    if not beams.imag.any() and np.abs(beams).max() > 1 + TOLERANCE:
        raise ValueError(f"{path} holds real numbers above 1, as phases would be. Save complex gains.")
    return beams


def _read(path: Path) -> Complex:
    try:
        with path.open("rb") as file:
            return np.asarray(np.lib.format.read_array(file, allow_pickle=False).astype(complex))
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise ValueError(f"{path} cannot be read ({error}). Write it with numpy.save.") from None


def _watts(dbm: float | Real) -> Real:
    return np.asarray(10 ** (dbm / 10) / 1e3)
