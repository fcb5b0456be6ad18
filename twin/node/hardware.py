"""The `[node]` table: the simulated hardware as it was meant to be built."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, SerializerFunctionWrapHandler, model_serializer, model_validator

from hwif import Architecture, Panel
from hwif.panel import MAX_ELEMENTS
from twin.node.atmosphere import absorption_db_per_km
from twin.physics import Aperture, Radio, from_dbm
from twin.physics.geometry import column_positions, microstrip
from twin.physics.units import SPEED_OF_LIGHT_M_S, absorption_per_m
from twin.support.section import Count, Decibels, NotNegative, Number, Positive, Section

# H_SI travels in one message, so it may take 384 MiB.
MAX_ELEMENT_PAIRS = 25_000_000
ALTERNATIVES = (("bandwidth_hz", "symbol_rate_hz"), ("chain_noise_dbm", "noise_figure_db"))
"""Pairs of keys that say the same thing. The first follows from the second, where that is given."""
# kT₀ at 290 K.
_THERMAL_DBM_HZ = 10 * math.log10(1.380649e-23 * 290 * 1e3)


class NodeSection(Section):
    architecture: Architecture = "fcps"
    carrier_hz: Annotated[Number, Field(ge=1e6, le=1e13)] = 120e9
    bandwidth_hz: Annotated[Number, Field(ge=1e3, le=1e10)] = 150e3
    tx_chains: Annotated[Count, Field(ge=1, le=64)] = 2
    rx_chains: Annotated[Count, Field(ge=1, le=64)] = 2
    elements_per_chain: Annotated[Count, Field(ge=1, le=MAX_ELEMENTS)] = 128
    panel_gap_m: Annotated[Number, Field(ge=1e-6, le=100)] = 0.5
    element_spacing_wavelengths: Annotated[Number, Field(ge=1e-3, le=10)] = 0.2
    chain_spacing_wavelengths: Annotated[Number, Field(ge=1e-3, le=100)] = 0.5
    phase_range_deg: Annotated[Number, Field(ge=90, le=360)] = 360
    phase_bits: Annotated[Count, Field(ge=1, le=16)] | None = None
    pattern_exponent: Annotated[NotNegative, Field(le=50)] = 0
    microstrip_attenuation_per_m: NotNegative | tuple[NotNegative, ...] = 0.6
    microstrip_index: Positive | tuple[Positive, ...] = 1.41
    """β over 2π/λ. Like α, one value for all strips, or one for each: TX first, then RX."""
    chain_noise_dbm: Decibels = -84
    antenna_noise_dbm: Decibels | None = None
    rated_power_dbm: Decibels = 40
    """What the front end refuses to exceed, whatever the controller asks."""
    absorption_db_per_km: Annotated[NotNegative, Field(le=20_000)] = 1.516
    """Left out, it is that of a standard atmosphere at the carrier."""
    modulation: Literal["qpsk", "16qam", "64qam"] = "qpsk"
    symbol_rate_hz: Annotated[Number, Field(ge=1e3, le=1e10)] | None = None
    """The same thing as `bandwidth_hz`, by the name that suits an OFDM frame."""
    noise_figure_db: Annotated[NotNegative, Field(le=100)] | None = None
    """Instead of `chain_noise_dbm`, which is then kT₀·F over `band_hz`, or for one tone the symbol rate."""

    _band_hz: float = PrivateAttr(0.0)

    @model_validator(mode="before")
    @classmethod
    def _said_once(cls, data: Any) -> Any:
        for first, second in ALTERNATIVES if isinstance(data, dict) else ():
            if first in data and data.get(second) is not None:
                raise ValueError(f"{first} and {second} say the same thing; remove one of them")
        return data

    @model_serializer(mode="wrap")
    def _without_derived(self, dump: SerializerFunctionWrapHandler) -> Any:
        data = dump(self)
        for first, second in ALTERNATIVES:
            if getattr(self, second) is not None:
                data.pop(second if first in self.model_fields_set else first, None)
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        elements = max(self.tx_chains, self.rx_chains) * self.elements_per_chain
        if elements > MAX_ELEMENTS:
            raise ValueError(
                f"a panel would have {elements} elements; lower elements_per_chain or the chains "
                f"to at most {MAX_ELEMENTS} in all"
            )
        if (pairs := self.tx_chains * self.rx_chains * self.elements_per_chain**2) > MAX_ELEMENT_PAIRS:
            raise ValueError(
                f"the SI channel would have {pairs} entries; lower elements_per_chain or the chains until "
                f"TX elements × RX elements is at most {MAX_ELEMENT_PAIRS}"
            )
        strips = self.tx_chains + self.rx_chains
        for key in ("microstrip_attenuation_per_m", "microstrip_index"):
            if isinstance(value := getattr(self, key), tuple) and len(value) != strips:
                raise ValueError(
                    f"{key} has {len(value)} values; give one, or one for each of {strips} chains"
                )
        return self

    @model_validator(mode="after")
    def _follow_the_carrier(self) -> Self:
        # The key stays unset, so that it is not saved, and follows a later change of the carrier too.
        if "absorption_db_per_km" not in self.model_fields_set:
            self.__dict__["absorption_db_per_km"] = absorption_db_per_km(self.carrier_hz)
        return self

    @model_validator(mode="after")
    def _follow_the_alternatives(self) -> Self:
        self._derive()
        return self

    def _derive(self) -> None:
        if self.symbol_rate_hz is not None and "bandwidth_hz" not in self.model_fields_set:
            self.__dict__["bandwidth_hz"] = self.symbol_rate_hz
        if self.noise_figure_db is not None and "chain_noise_dbm" not in self.model_fields_set:
            band_db = 10 * math.log10(self._band_hz or self.bandwidth_hz)
            self.__dict__["chain_noise_dbm"] = _THERMAL_DBM_HZ + self.noise_figure_db + band_db

    @property
    def band_hz(self) -> float:
        """The width of the OFDM frame that the node is meant for, or 0. See `for_band`."""
        return self._band_hz

    def for_band(self, band_hz: float) -> Self:
        """The node with its noise and its data sheet stated for a frame of that width. It takes any frame."""
        node = self.model_copy()
        node._band_hz = band_hz
        node._derive()
        return node

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT_M_S / self.carrier_hz

    def radio(self) -> Radio:
        """The node without any error."""
        medium = self.wavelength_m, absorption_per_m(self.absorption_db_per_km)
        return Radio(
            Aperture(self._panel(-1, slice(self.tx_chains), self.tx_chains), *medium),
            Aperture(self._panel(+1, slice(self.tx_chains, None), self.rx_chains), *medium),
            from_dbm(self.chain_noise_dbm),
            0.0 if self.antenna_noise_dbm is None else from_dbm(self.antenna_noise_dbm),
        )

    def _panel(self, side: int, strips: slice, chains: int) -> Panel:
        step_m = self.element_spacing_wavelengths * self.wavelength_m
        positions = column_positions(
            chains,
            self.elements_per_chain,
            side * self.panel_gap_m / 2,
            side * self.chain_spacing_wavelengths * self.wavelength_m,
            step_m,
        )
        if self.architecture == "fda":
            return Panel(positions, len(positions), "fda", pattern_exponent=self.pattern_exponent)
        feed = delays_s = None
        if self.architecture == "pcm":
            count = self.tx_chains + self.rx_chains
            attenuation = np.broadcast_to(self.microstrip_attenuation_per_m, count)[strips]
            index = np.broadcast_to(self.microstrip_index, count)[strips]
            feed = microstrip(
                self.elements_per_chain, step_m, attenuation, index * math.tau / self.wavelength_m
            )
            delays_s = (
                np.outer(index, np.arange(self.elements_per_chain) * step_m).ravel() / SPEED_OF_LIGHT_M_S
            )
        return Panel(
            positions,
            chains,
            self.architecture,
            feed,
            self.phase_range_deg,
            self.phase_bits,
            self.pattern_exponent,
            feed_delay_s=delays_s,
        )
