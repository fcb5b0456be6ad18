"""The `[node]` table: the simulated hardware as it was meant to be built."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, SerializerFunctionWrapHandler, model_serializer, model_validator

from hwif import Architecture, Panel
from hwif.arrays import Real
from hwif.panel import MAX_ELEMENTS
from twin.errors import InputError
from twin.node.atmosphere import absorption_db_per_km
from twin.node.panels import PanelSection, check_apart
from twin.physics import Aperture, Radio, from_dbm
from twin.physics.geometry import column_positions, microstrip
from twin.physics.units import SPEED_OF_LIGHT_M_S, absorption_per_m
from twin.support.section import Count, Decibels, NotNegative, Number, Positive, Section

# H_SI travels in one message, so it may take 384 MiB.
MAX_ELEMENT_PAIRS = 25_000_000
ALTERNATIVES = (("bandwidth_hz", "symbol_rate_hz"), ("chain_noise_dbm", "noise_figure_db"))
"""Pairs of keys that say the same thing. The first follows from the second, where that is given."""
_SIDES = ("tx", "rx")
_COLUMN_KEYS = ("elements_per_chain", "element_spacing_wavelengths", "chain_spacing_wavelengths")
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
    tx: PanelSection | None = None
    """Where the TX panel differs from the paper's columns."""
    rx: PanelSection | None = None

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
        counts = [self._count(side) for side in _SIDES]
        _check_size(*counts)
        for side, count in zip(_SIDES, counts, strict=True):
            self._check_wiring(side, count)
        if all(self._table(side).own_layout for side in _SIDES):
            for key in _COLUMN_KEYS:
                if getattr(self, key) != type(self).model_fields[key].default:
                    raise ValueError(f"{key} has no use, as tx and rx lay out their own elements; remove it")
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

    @property
    def files(self) -> list[Path]:
        """Those that `radio` reads."""
        return [path for side in _SIDES for path in self._table(side).files]

    @property
    def rewirable(self) -> bool:
        """Whether `architecture` alone decides what both panels' networks can do."""
        return not any(table.architecture or table.codebook for table in map(self._table, _SIDES))

    def radio(self) -> Radio:
        """The node without any error. Raises `InputError` if the panels' files or places do not suit."""
        with _named("tx"):
            tx_m = self._positions_m("tx")
        with _named("rx"):
            rx_m = self._positions_m("rx")
        with _named(""):
            _check_size(len(tx_m), len(rx_m))
            self._check_wiring("tx", len(tx_m))
            self._check_wiring("rx", len(rx_m))
            if self.tx or self.rx:
                check_apart(tx_m, rx_m, self.wavelength_m)
        medium = self.wavelength_m, absorption_per_m(self.absorption_db_per_km)
        return Radio(
            Aperture(self._panel("tx", tx_m), *medium),
            Aperture(self._panel("rx", rx_m), *medium),
            from_dbm(self.chain_noise_dbm),
            0.0 if self.antenna_noise_dbm is None else from_dbm(self.antenna_noise_dbm),
        )

    def _table(self, side: str) -> PanelSection:
        return (self.tx if side == "tx" else self.rx) or PanelSection()

    def _chains(self, side: str) -> int:
        return self.tx_chains if side == "tx" else self.rx_chains

    def _count(self, side: str) -> int:
        """A panel's elements, or 0 where only its file can tell."""
        table = self._table(side)
        if table.positions:
            return 0
        return (table.columns or self._chains(side)) * (table.rows or self.elements_per_chain)

    def _check_wiring(self, side: str, elements: int) -> None:
        table, chains = self._table(side), self._chains(side)
        architecture = table.architecture or self.architecture
        if architecture != "fda" and elements % chains:
            raise ValueError(
                f"{side}_chains = {chains} cannot share the {elements} elements of {side} evenly; use a "
                "number that divides them"
            )
        if architecture == "pcm" and table.own_layout and table.columns != chains:
            raise ValueError(
                f"a pcm panel has one microstrip for each chain; give {side}.rows, and {side}.columns equal "
                f"to {side}_chains"
            )
        if architecture == "fda" and table.codebook:
            raise ValueError(f"an fda panel has no analog beams; remove {side}.codebook")

    def _positions_m(self, side: str) -> Real:
        table, sign = self._table(side), -1 if side == "tx" else 1
        if table.own_layout:
            return table.positions_m(self.wavelength_m, sign * self.panel_gap_m / 2)
        return table.centred(
            column_positions(
                self._chains(side),
                self.elements_per_chain,
                sign * self.panel_gap_m / 2,
                sign * self.chain_spacing_wavelengths * self.wavelength_m,
                self.element_spacing_wavelengths * self.wavelength_m,
            )
        )

    def _panel(self, side: str, positions_m: Real) -> Panel:
        table, chains = self._table(side), self._chains(side)
        architecture = table.architecture or self.architecture
        if architecture == "fda":
            return Panel(positions_m, len(positions_m), "fda", pattern_exponent=self.pattern_exponent)
        feed = delays_s = None
        if architecture == "pcm":
            count, rows = self.tx_chains + self.rx_chains, len(positions_m) // chains
            strips = slice(self.tx_chains) if side == "tx" else slice(self.tx_chains, None)
            step = table.row_spacing_wavelengths if table.own_layout else self.element_spacing_wavelengths
            step_m = step * self.wavelength_m
            attenuation = np.broadcast_to(self.microstrip_attenuation_per_m, count)[strips]
            index = np.broadcast_to(self.microstrip_index, count)[strips]
            feed = microstrip(rows, step_m, attenuation, index * math.tau / self.wavelength_m)
            delays_s = np.outer(index, np.arange(rows) * step_m).ravel() / SPEED_OF_LIGHT_M_S
        panel = Panel(
            positions_m,
            chains,
            architecture,
            feed,
            self.phase_range_deg,
            self.phase_bits,
            self.pattern_exponent,
            feed_delay_s=delays_s,
        )
        if table.codebook is None:
            return panel
        with _named(f"{side}.codebook"):
            return replace(panel, codebook=table.codebook.gains(panel, self.wavelength_m))


def _check_size(tx_elements: int, rx_elements: int) -> None:
    if (elements := max(tx_elements, rx_elements)) > MAX_ELEMENTS:
        raise ValueError(
            f"a panel would have {elements} elements; lower elements_per_chain or the chains, or its own "
            f"columns and rows, to at most {MAX_ELEMENTS} in all"
        )
    if (pairs := tx_elements * rx_elements) > MAX_ELEMENT_PAIRS:
        raise ValueError(
            f"the SI channel would have {pairs} entries; lower elements_per_chain or the chains until "
            f"TX elements × RX elements is at most {MAX_ELEMENT_PAIRS}"
        )


@contextmanager
def _named(key: str) -> Iterator[None]:
    """Turn what is wrong into an `InputError` that starts with its key in `[node]`."""
    try:
        yield
    except (InputError, ValueError) as error:
        raise InputError(f"node{key and '.'}{key}: {str(error).rstrip('.')}.") from None
