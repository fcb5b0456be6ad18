"""One design problem in plain values, which a worker can be sent, and what its design reaches."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hwif import Beams
from hwif.arrays import Complex, Real
from twin.control.settings import FrameSection
from twin.design import Design, Problem, design
from twin.design.baselines import snr_design, trace_design
from twin.design.formulation.echo import digital_combiner
from twin.node import NodeSection
from twin.physics import Band, Radio, fisher, from_dbm, to_dbm
from twin.physics.geometry import to_cartesian, to_spherical
from twin.studies.parameters import Limits, Method, Parameters, Place, Variant
from twin.studies.tasks import Row
from twin.support.tomlfile import validate

_CHUNK = 256


def place_m(range_m: ArrayLike, theta_deg: ArrayLike, phi_deg: ArrayLike) -> Real:
    return to_cartesian(range_m, np.radians(theta_deg), np.radians(phi_deg))


@dataclass(frozen=True)
class Case:
    node: NodeSection
    frame: FrameSection
    limits: Limits
    target: Place
    ue: Place
    reflectivity: float
    seed: int
    method: Method = "proposed"

    @classmethod
    def of(cls, parameters: Parameters, variant: Variant, target: Place, ue: Place, **node: Any) -> "Case":
        """`node` holds the keys of the hardware that differ from the parameters'."""
        # A digital array does not care where its noise arises, so its variants share their work.
        base = parameters.node if node.get("architecture") == "fda" else variant.node
        return cls(
            validate(NodeSection, base.model_dump() | node, "study: node"),
            parameters.frame,
            parameters.design.model_copy(update={"max_peb_m": variant.max_peb_m}),
            target,
            ue,
            variant.reflectivity,
            parameters.seed,
        )

    def with_limits(self, **keys: Any) -> "Case":
        return replace(self, limits=self.limits.model_copy(update=keys))

    def for_any_target(self) -> "Case":
        """For designs without a fixed PEB limit. They do not depend on |β|, and their PEB goes as 1/|β|."""
        case = self.with_limits(max_peb_m=1.0)
        return case if self.limits.full_problem else replace(case, reflectivity=1.0)

    def problem(self) -> Problem:
        radio, ue_m = self.node.radio(), place_m(*self.ue)
        if self.frame.subcarriers > 1:
            radio = radio.with_band(Band(self.frame.subcarriers, self.frame.spacing_hz))
        return Problem(
            radio=radio,
            si_channel=radio.si_channel(),
            downlink=radio.tx.steering(ue_m),
            points_m=place_m(*self.target)[None],
            reflectivity=np.array([self.reflectivity]),
            max_power_w=from_dbm(self.limits.max_power_dbm),
            max_si_w=from_dbm(self.limits.max_si_dbm),
            max_peb_m=self.limits.max_peb_m or 1.0,
            slots=self.frame.slots,
            symbols=self.frame.symbols,
            min_rate_bps_hz=self.limits.min_rate_bps_hz,
            ue_m=ue_m,
            ue_reflectivity=self.reflectivity,
        )

    def solve(self, problem: Problem) -> Design:
        if self.method == "proposed":
            return design(problem, self.limits, seed=self.seed)
        return (snr_design if self.method == "snr" else trace_design)(problem, self.limits)


def combiner_at(radio: Radio, beams: Beams, point_m: Real) -> Complex:
    """(slot, rx_element, chain). A fully digital receiver's keeps all that it hears of that one point."""
    if radio.rx.panel.architecture != "fda":
        return radio.rx.panel.matrix(beams.rx)
    offsets_hz = radio.band.gauss(radio.information_nodes).offsets_hz
    waves = np.concatenate([radio.rx.at(offset_hz).envelope(point_m) for offset_hz in offsets_hz])
    return np.tile(digital_combiner(waves, False).T, (len(beams.rx), 1, 1))


def bounds(problem: Problem, beams: Beams, points_m: Real) -> tuple[Real, Real]:
    """At points (point, xyz): the PEB in metres, and the paper's, which adds m² of range to rad² of angle."""
    radio = problem.radio
    radiated, digital = radio.tx.panel.radiate(beams.tx, beams.precoder), radio.rx.panel.architecture == "fda"
    strength, parts, step = float(problem.reflectivity[0]), [], 1 if digital else _CHUNK
    for first in range(0, len(points_m), step):
        some_m = points_m[first : first + step]
        combiner = combiner_at(radio, beams, some_m[0])
        parts.append(
            fisher.position_information(radio, radiated, combiner, some_m, strength, problem.symbols)
        )
    information = np.concatenate(parts)
    range_m, theta, phi = to_spherical(points_m)
    slopes = np.stack(
        [
            points_m / range_m[:, None],
            to_cartesian(range_m, theta + np.pi / 2, phi),
            to_cartesian(range_m * np.sin(theta), np.pi / 2, phi + np.pi / 2),
        ],
        axis=1,
    )
    return fisher.error_bound(information), fisher.error_bound(slopes @ information @ slopes.swapaxes(1, 2))


def measure(case: Case, problem: Problem, result: Design) -> Row:
    """A design is infeasible if it misses the rate's floor, or a PEB limit that it was to keep."""
    missed = case.limits.objective == "isac" and not result.peb_met
    return {
        "status": "infeasible" if missed or result.rate_bps_hz < problem.min_rate_bps_hz else "ok",
        "rate_bps_hz": result.rate_bps_hz,
        "peb_m": result.peb_m,
        "peb_mixed": float(bounds(problem, result.beams, problem.points_m)[1][0]),
        "power_dbm": to_dbm(result.power_w),
        "si_dbm": to_dbm(result.si_w),
    }


def peb_scales(case: Case) -> dict[str, float]:
    """What turns the results of `case.for_any_target()` into the case's own."""
    scale = case.for_any_target().reflectivity / case.reflectivity
    return dict.fromkeys(("peb_m", "peb_mixed", "limit_m"), scale)
