"""The `[impairments]` table: how the simulated hardware and room differ from the paper's."""

import math
import zlib
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hwif import Tolerances
from twin.node.events import Event
from twin.node.hardware import NodeSection
from twin.physics.units import from_db
from twin.support.section import Count, Decibels, NotNegative, Number, Point, Positive, Section

_PRESETS: dict[str, dict[str, Any]] = {
    "ideal": {},
    "d-band": {
        "phase_error_deg": 3.0,
        "gain_error_db": 0.5,
        "dead_share": 0.02,
        "switching_s": 1e-7,
        "saturation_dbm": 31.0,
        "image_db": -35.0,
        "dc_offset_dbm": -70.0,
        "phase_noise_dbc_hz": -89.0,
        "adc_bits": 12,
        "full_scale_dbm": -24.0,
        "si_error_db": -20.0,
        "si_drift_db": -30.0,
        "clutter_points": 5,
        "channel_error_db": -15.0,
        "panel_delay_s": 0.3e-9,
        "chain_skew_s": 10e-12,
        "ripple_db": 0.2,
    },
}
ANY_PHASE_DEG = 180
_PRONE = 1e-3
# The data sheet states the skew's effect over this band, unless the node is meant for another.
_USUAL_BAND_HZ = 1e9
_PRESET_PHASE_BITS = {"d-band": 5}
_Relative = Annotated[Decibels, Field(le=0)]


def _only_false(value: Any) -> Any:
    # Python takes 0 for False, but 0 dB is a level like any other.
    if value is not False:
        raise ValueError("must be a number, or false for none")
    return value


_Off = Annotated[Literal[False], BeforeValidator(_only_false)]


class ImpairmentsSection(Section):
    """A key overrides the preset. `false` switches one of the preset's faults off."""

    preset: Literal["ideal", "d-band"] = "ideal"
    phase_error_deg: Annotated[NotNegative, Field(le=45)] | _Off | None = None
    gain_error_db: Annotated[NotNegative, Field(le=6)] | _Off | None = None
    dead_share: Annotated[NotNegative, Field(le=0.9)] | _Off | None = None
    switching_s: Annotated[NotNegative, Field(le=1)] | _Off | None = None
    saturation_dbm: Decibels | _Off | None = None
    image_db: _Relative | _Off | None = None
    dc_offset_dbm: Decibels | _Off | None = None
    phase_noise_dbc_hz: Annotated[Decibels, Field(le=-30)] | _Off | None = None
    adc_bits: Annotated[Count, Field(ge=2, le=24)] | _Off | None = None
    full_scale_dbm: Decibels | _Off | None = None
    si_error_db: _Relative | _Off | None = None
    si_drift_db: _Relative | _Off | None = None
    si_drift_period_s: Positive = 120.0
    clutter_points: Annotated[Count, Field(ge=0, le=100)] | _Off | None = None
    clutter_m: Annotated[tuple[Point, ...], Field(max_length=100)] = ()
    clutter_rcs_dbsm: Annotated[Number, Field(ge=-100, le=40)] = -30.0
    fluctuation_s: Positive | _Off | None = None
    channel_error_db: Annotated[Decibels, Field(le=20)] | _Off | None = None
    panel_delay_s: Annotated[NotNegative, Field(le=1e-7)] | _Off | None = None
    """RMS of the delay that all of a panel's chains share. Like the next two, only a wide frame sees it."""
    chain_skew_s: Annotated[NotNegative, Field(le=1e-9)] | _Off | None = None
    """RMS of each chain's own delay."""
    ripple_db: Annotated[NotNegative, Field(le=3)] | _Off | None = None
    """RMS of each chain's gain over the tones. Its phase has as many radians as its gain has nepers."""
    chain_phase_deg: Annotated[NotNegative, Field(le=360)] | _Off | None = None
    """RMS of each chain's phase, which every relock draws anew. From `ANY_PHASE_DEG` on it is uniform."""
    chain_gain_db: Annotated[NotNegative, Field(le=6)] | _Off | None = None
    """RMS of each chain's gain, which a relock leaves as it is."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.value("adc_bits") and self.value("full_scale_dbm") is None:
            raise ValueError("adc_bits needs a range to divide; set full_scale_dbm too, or adc_bits = false")
        if any(point[1] < 0.1 for point in self.clutter_m):
            raise ValueError("clutter_m has a point that is not in front of the panels; keep y above 0.1 m")
        return self

    def value(self, key: str) -> float | None:
        """A fault's size with the preset applied; None where it is off."""
        given = getattr(self, key)
        if given is False:
            return None
        size = _PRESETS[self.preset].get(key) if given is None else given
        return None if size is None else float(size)

    def ratio(self, key: str) -> float:
        """A key in decibels as a power ratio; 0 where it is off."""
        return 0.0 if (size := self.value(key)) is None else from_db(size)

    def fitted(self, node: NodeSection) -> NodeSection:
        """`node` with the preset's phase shifters, unless it names its own."""
        return node.model_copy(update={"phase_bits": node.phase_bits or _PRESET_PHASE_BITS.get(self.preset)})

    @property
    def element_deviations(self) -> tuple[float, float]:
        """Of the natural logarithm of an element's gain: its real and its imaginary part."""
        gain_db, phase_deg = self.value("gain_error_db") or 0, self.value("phase_error_deg") or 0
        return gain_db * math.log(10) / 20, math.radians(phase_deg)

    @property
    def ripple_deviation(self) -> float:
        """Of the real part, and of the imaginary part, of the natural logarithm of a chain's gain."""
        return (self.value("ripple_db") or 0) * math.log(10) / 20

    @property
    def chain_deviations(self) -> tuple[float, float]:
        """As `element_deviations`, for a chain. That of a uniform phase is infinite."""
        gain_db, phase_deg = self.value("chain_gain_db") or 0, self.value("chain_phase_deg") or 0
        return gain_db * math.log(10) / 20, math.radians(phase_deg) if phase_deg < ANY_PHASE_DEG else math.inf

    @property
    def chain_variance(self) -> float:
        """E|g - 1|² = E|g|² - 2 E[g] + 1 of a chain's log-normal gain g, up to the 2 that means any phase."""
        size, phase = self.chain_deviations
        return min(math.expm1(2 * size**2) - 2 * math.expm1((size**2 - phase**2) / 2), 2.0)

    def serial(self, seed: int) -> str:
        """Names the specimen: twins with one serial have the same element errors and SI channel."""
        sizes = [self.value(key) for key in ("phase_error_deg", "gain_error_db", "dead_share", "si_error_db")]
        # The preset's own stay out, so that a calibration of one tone keeps naming the same specimen.
        sizes += [size for size in (self.panel_delay_s, self.chain_skew_s, self.ripple_db) if size]
        # The chains' phases belong to one lock of the oscillators, and not to the specimen.
        sizes += [None, self.chain_gain_db] if self.chain_gain_db else []
        return f"seed {seed}, faults {zlib.crc32(repr(sizes).encode()):08x}" if any(sizes) else "ideal"

    def tolerances(self, events: Sequence[Event] = (), band_hz: float = 0.0) -> Tolerances:
        """The data sheet: each error's size, and none of their values.

        Hardware that `events` will change cannot claim to be exact, but it gives no hint of when or how much.
        """
        fails, jumps = (any(event.kind == kind for event in events) for kind in ("fail", "si_jump"))
        element = math.hypot(*self.element_deviations) ** 2 + (self.value("dead_share") or 0)
        drift = self.ratio("si_drift_db")
        skew = (math.tau * (self.value("chain_skew_s") or 0) * (band_hz or _USUAL_BAND_HZ)) ** 2 / 12
        return Tolerances(
            element_variance=element or fails * _PRONE,
            si_variance=self.ratio("si_error_db") + drift or (fails or jumps) * _PRONE,
            si_drift_variance=drift,
            si_drift_per_s=math.tau / self.si_drift_period_s if drift else 0.0,
            nonlinear=any(self.value(k) is not None for k in ("saturation_dbm", "image_db", "dc_offset_dbm")),
            clutter=bool(self.value("clutter_points") or self.clutter_m),
            chain_delay_s=math.sqrt(2) * (self.value("panel_delay_s") or 0),
            ripple_variance=min(2 * self.ripple_deviation**2 + skew, 1.0),
            chain_variance=self.chain_variance,
        )
