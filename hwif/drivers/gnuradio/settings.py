"""The driver's TOML, and the capabilities that it declares."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, StrictBool, model_validator

from hwif.arrays import Complex, Real
from hwif.drivers.gnuradio.commands import Commands
from hwif.panel import Panel
from hwif.records import Capabilities, Tolerances
from hwif.transport.endpoint import Endpoint

_RESOURCE = re.compile(r"TCPIP[0-9]?::([A-Za-z0-9][A-Za-z0-9._-]*)::([0-9]{1,5})::SOCKET")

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

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.phase_deg is not None and len(self.phase_deg) != self.chains:
            raise ValueError(f"give phase_deg {self.chains} values, one a chain, as full_scale_dbm has")
        if self.elements_per_chain > 1 and not any(self.element_step_m):
            raise ValueError("element_step_m is zero; give the step from one element to the next")
        return self

    @property
    def chains(self) -> int:
        return len(self.full_scale_dbm)

    def scale(self, direction: int) -> Complex:
        """(chain,), in √W a unit. `direction` is 1 from the SDR to the panel, and -1 back."""
        phases = np.radians(self.phase_deg or 0.0)
        return np.asarray(np.sqrt(_watts(np.array(self.full_scale_dbm))) * np.exp(1j * direction * phases))

    def panel(self, folder: Path) -> Panel:
        places = np.indices((self.chains, self.elements_per_chain)).reshape(2, -1).T
        positions_m = self.first_element_m + places @ np.array([self.chain_step_m, self.element_step_m])
        feed = None if self.feed_file is None else read_array(folder / self.feed_file, (len(places),))
        if feed is not None and not feed.all():
            raise ValueError(f"{self.feed_file} holds a zero. Give every element's feed a gain.")
        codebook = self.phase_range_deg, self.phase_bits
        return Panel(positions_m, self.chains, self.architecture, feed, *codebook, self.pattern_exponent)


class Samples(_Table):
    tx_endpoint: str = "tcp://127.0.0.1:5601"
    rx_endpoint: str = "tcp://127.0.0.1:5602"
    lead_s: Annotated[Seconds, Field(le=1)] = 0.02
    max_delay_s: Annotated[Seconds, Field(le=5)] = 0.25
    timeout_s: Seconds = 2.0


class Scpi(_Table):
    resource: str = "TCPIP::127.0.0.1::5025::SOCKET"
    timeout_s: Seconds = 0.5
    load_s: Annotated[Seconds, Field(le=5)] = 0.01
    min_dwell: Annotated[Count, Field(ge=1, le=10_000)] = 1
    settle: Annotated[Count, Field(ge=0, le=10_000)] = 0
    max_slots: Annotated[Count, Field(ge=1, le=64)] = 64
    commands: Commands = Commands()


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


class Settings(_Table):
    carrier_hz: Annotated[Number, Field(ge=1e8, le=1e13)]
    sample_rate_hz: Annotated[Number, Field(ge=1e3, le=1e7)]
    max_power_dbm: Decibels
    chain_noise_dbm: Decibels
    antenna_noise_dbm: Decibels | None = None
    si_file: str | None = None
    allow_remote: StrictBool = False
    tx: Side
    rx: Side
    ue: Ue
    samples: Samples = Samples()
    scpi: Scpi = Scpi()
    tolerances: Errors = Errors()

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
        return self

    def capabilities(self, folder: Path) -> Capabilities:
        return Capabilities(
            name="gnuradio",
            carrier_hz=self.carrier_hz,
            sample_rate_hz=self.sample_rate_hz,
            tx=self.tx.panel(folder),
            rx=self.rx.panel(folder),
            max_power_w=float(_watts(self.max_power_dbm)),
            chain_noise_w=float(_watts(self.chain_noise_dbm)),
            antenna_noise_w=0.0 if self.antenna_noise_dbm is None else float(_watts(self.antenna_noise_dbm)),
            full_scale_w=float(_watts(min(self.rx.full_scale_dbm))),
            max_slots=self.scpi.max_slots,
            # The framer compares neighbours within a dwell.
            min_dwell=max(self.scpi.min_dwell, self.scpi.settle + 2),
            settle=self.scpi.settle,
            # The precoder is applied to samples that leave `lead_s` early.
            load_s=round(self.scpi.load_s + self.samples.lead_s, 9),
            tolerances=Tolerances(**self.tolerances.model_dump()),
            controls=("ue",),
        )


def read_array(path: Path, shape: tuple[int, ...]) -> Complex:
    try:
        with path.open("rb") as file:
            array = np.lib.format.read_array(file, allow_pickle=False).astype(complex)
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise ValueError(f"{path} cannot be read ({error}). Write it with numpy.save.") from None
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{path} has the shape {array.shape}. It must be {shape}, and finite throughout.")
    return array


def _watts(dbm: float | Real) -> Real:
    return np.asarray(10 ** (dbm / 10) / 1e3)
