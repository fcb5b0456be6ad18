"""The PEB, the RMSE and the rate against bandwidth, at equal energy.

The single carrier's power is shared among M tones, each as wide as it was, over a block as long as it was.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from hwif import Architecture, Beams
from hwif.checks import MAX_SUBCARRIERS
from twin.design import Problem
from twin.physics import Band, Radio, fisher
from twin.physics.link import band_rates, power
from twin.physics.units import SPEED_OF_LIGHT_M_S
from twin.studies.cases import Case, combiner_at, measure, place_m
from twin.studies.definition import QUICK, SET_BY_STUDY, Study
from twin.studies.estimation import Bench, SearchSection, TrialParameters
from twin.studies.outcomes import summarise, trial
from twin.studies.parameters import Place, Several
from twin.studies.tables import Tables, column, grouped, where
from twin.studies.tasks import Job, Row, Task
from twin.support.section import Count, Positive, Section

# With this many tones, a comb's RMS width is within 0.2% of a flat band's.
_TONES = 16
# The detector accepts a fix this far beyond its window, so the unambiguous range must reach there too.
_WRAP_MARGIN = 1.2
# The hardware's gains and losses are the carrier's on every tone, which is only credible in a small share.
_MAX_FRACTIONAL_BANDWIDTH = 0.1
_CURVE = ("variant", "architecture")
_POINT = (*_CURVE, "bandwidth_hz", "subcarriers", "spacing_hz")
_SENSING = ("echo_snr_db", "range_bound_m", "cross_range_bound_m", "delay_bound_m")
_LINK = ("rate_bps_hz", "squint_loss_bps_hz", "squint_formula_bps_hz", "full_band_rate_bps_hz")


class BandwidthSection(Section):
    architectures: Several[Architecture] = ("fda", "fcps", "pcm")
    bandwidths_hz: Several[Positive] = (150e3, 1e6, 3e6, 10e6, 30e6, 100e6, 300e6, 1e9, 2e9)
    target: Place = (4, 30, 60)
    ue: Place = (5, 30, 120)
    draws: Annotated[Count, Field(ge=1, le=100_000)] = 50


class BandwidthParameters(TrialParameters):
    study: BandwidthSection = BandwidthSection()

    @model_validator(mode="after")
    def _framed(self) -> Self:
        rate_hz, widest_hz = self.node.bandwidth_hz, _MAX_FRACTIONAL_BANDWIDTH * self.node.carrier_hz
        for width_hz in self.study.bandwidths_hz:
            if width_hz != rate_hz and not 2 * rate_hz <= width_hz <= widest_hz:
                raise ValueError(
                    f"study.bandwidths_hz: {width_hz:g} Hz is out of range; give the single carrier's "
                    f"{rate_hz:g} Hz, or from twice that up to a tenth of the carrier, {widest_hz:g} Hz"
                )
            if (tones := self.band(width_hz).subcarriers) > MAX_SUBCARRIERS:
                raise ValueError(
                    f"study.bandwidths_hz: {width_hz:g} Hz needs {tones} tones for its unambiguous range to "
                    f"cover the window, and a frame has {MAX_SUBCARRIERS} at most; lower it, the range of "
                    "study.target or search.range_factor"
                )
        return self

    def band(self, width_hz: float) -> Band:
        """Tones that do not overlap, and that lie close enough for no echo in the window to wrap around."""
        reach_m = _WRAP_MARGIN * max(self.search.window(self.study.target).range_m[1], self.study.ue[0])
        needed = math.ceil(width_hz * 2 * reach_m / SPEED_OF_LIGHT_M_S)
        tones = max(needed, min(_TONES, int(width_hz / self.node.bandwidth_hz)))
        return Band(tones, width_hz / tones) if tones > 1 else Band()


def plan(parameters: BandwidthParameters) -> Iterator[Job]:
    study = parameters.study
    for variant, architecture, width_hz in product(
        parameters.each_variant(), study.architectures, sorted(study.bandwidths_hz)
    ):
        tones = vars(parameters.band(width_hz))
        label = {"variant": variant.name, "architecture": architecture, "bandwidth_hz": width_hz} | tones
        # The UE has one antenna, so its rate is the same wherever the noise arises.
        sensed, served = (
            replace(
                Case.of(parameters, each, study.target, study.ue, architecture=architecture),
                frame=parameters.frame.model_copy(update=tones),
            )
            for each in (variant, replace(variant, node=parameters.node))
        )
        arguments = (sensed.with_limits(objective="peb", max_peb_m=1.0), parameters.search, study.draws)
        yield Job(Task(sensing, arguments), [label | {"objective": "peb"}])
        served = served.with_limits(objective="rate").for_any_target()
        yield Job(Task(link, (served, width_hz)), [label | {"objective": "rate"}])


def sensing(case: Case, search: SearchSection, draws: int) -> list[Row]:
    """A PEB-only design, its bounds and its trials."""
    # Each tone has 1/M of the power. That is put on the echo, so that the limits and the rate keep theirs.
    faint = replace(case, reflectivity=case.reflectivity / math.sqrt(case.frame.subcarriers))
    problem = replace(faint.problem(), ue_reflectivity=case.reflectivity)
    result, bench = case.solve(problem), Bench(faint, problem, search)
    found = bench.trials(result.beams, draws, np.random.default_rng([case.seed, case.frame.subcarriers]))
    row = measure(case, problem, result) | _range_bounds(problem, result.beams)
    return [row | vars(found) | {"blind_m": bench.blind_m}]


def _range_bounds(problem: Problem, beams: Beams) -> Row:
    """The PEB's parts along and across the range, and what delay alone would give with the same echo."""
    radio, point_m, strength = problem.radio, problem.points_m[0], float(problem.reflectivity[0])
    radiated, combiner = radio.tx.panel.radiate(beams.tx, beams.precoder), combiner_at(radio, beams, point_m)
    echo = radio.band_envelope(radiated, radio.whiten(combiner)[1], point_m)[0]
    snr = strength**2 * problem.symbols / problem.slots * float(power(echo.ravel()))
    row = {"echo_snr_db": 10 * math.log10(snr)}
    if radio.band.wide:
        row["delay_bound_m"] = delay_bound_m(float(radio.band.offsets_hz.std()), snr)
    information = fisher.position_information(radio, radiated, combiner, point_m, strength, problem.symbols)
    if math.isfinite(peb_m := float(fisher.error_bound(information))):
        gradient = radio.delay_gradient(point_m)
        variance = float(gradient @ np.linalg.solve(information, gradient) / (gradient @ gradient))
        row |= {"range_bound_m": variance**0.5, "cross_range_bound_m": max(peb_m**2 - variance, 0) ** 0.5}
    return row


def delay_bound_m(rms_width_hz: float, snr: float) -> float:
    """c / (4π·B_rms·√(2·SNR)): the Cramér-Rao bound on a range from delay, with the echo's phase unknown."""
    return SPEED_OF_LIGHT_M_S / (4 * math.pi * rms_width_hz * math.sqrt(2 * snr))


def link(case: Case, width_hz: float) -> list[Row]:
    """A rate-only design, and what squint and the band's noise each take from it."""
    problem = case.problem()
    radio, result = problem.radio, case.solve(problem)
    radiated = radio.tx.panel.radiate(result.beams.tx, result.beams.precoder)

    def rate(node: Radio, share: float = 1.0) -> float:
        return band_rates(node, problem.downlink, problem.ue_m, radiated * share**0.5, problem.max_power_w)[0]

    row = {key: value for key, value in measure(case, problem, result).items() if not key.startswith("peb")}
    row["squint_loss_bps_hz"] = rate(radio.at(0)) - rate(radio)
    row["squint_formula_bps_hz"] = _squint_loss_bps_hz(radio, case.ue)
    row["full_band_rate_bps_hz"] = rate(radio, case.node.bandwidth_hz / width_hz)
    return [row]


def _squint_loss_bps_hz(radio: Radio, ue: Place) -> float:
    """(2π·B_rms·τ_rms)² / ln 2, for an even beam at high SNR. τ is each element's delay to the UE."""
    paths_m = np.linalg.norm(place_m(*ue) - radio.tx.panel.positions_m, axis=-1)
    delays_s = paths_m / SPEED_OF_LIGHT_M_S + radio.tx.feed_skew_s
    return float((2 * np.pi * radio.band.offsets_hz.std() * delays_s.std()) ** 2 / np.log(2))


def tabulate(parameters: BandwidthParameters, rows: list[Row]) -> Tables:
    draws, points, trials = parameters.study.draws, [], []
    for point, (sensed, served) in grouped(rows, *_POINT).items():
        label = dict(zip(_POINT, point, strict=True))
        summary = summarise([sensed], draws, parameters.seed)
        figures = {key: value for key, value in summary.items() if not key.startswith(("rate", "peb_median"))}
        figures |= {key: sensed.get(key) for key in _SENSING} | {key: served.get(key) for key in _LINK}
        points.append(label | figures)
        trials += [label | {"draw": draw} | trial(sensed, draw) for draw in range(draws)]
    crossovers = [
        dict(zip(_CURVE, curve, strict=True)) | _crossover(group)
        for curve, group in grouped(points, *_CURVE).items()
    ]
    designs = [{key: value for key, value in row.items() if key != "errors_m"} for row in rows]
    return {"": points, "-crossover": crossovers, "-designs": designs, "-trials": trials}


def _crossover(curve: list[Row]) -> Row:
    """Where delay tells as much about range as the wavefront does: by formula, and read off the curve."""
    row: Row = {"formula_hz": None, "measured_hz": None}
    curve = [point for point in curve if point["range_bound_m"] is not None]
    if not where(curve, subcarriers=1):
        return row
    narrow_m, snr = curve[0]["range_bound_m"], 10 ** (curve[0]["echo_snr_db"] / 10)
    # A flat band of width B has an RMS width of B/√12, and the delay bound goes as 1/B.
    row["formula_hz"] = delay_bound_m(1 / math.sqrt(12), snr) / narrow_m
    # The information that the band adds goes as B², which is a straight line in the logarithms.
    added, widths_hz = (narrow_m / column(curve, "range_bound_m")) ** 2 - 1, column(curve, "bandwidth_hz")
    if (after := int(np.argmax(added >= 1))) and added[after - 1] > 0:
        around = slice(after - 1, after + 1)
        row["measured_hz"] = math.exp(np.interp(0, np.log(added[around]), np.log(widths_hz[around])))
    return row


_SET_BY_BANDWIDTH = dict.fromkeys(("frame.subcarriers", "frame.spacing_hz"), "set study.bandwidths_hz")

BANDWIDTH = Study(
    BandwidthParameters,
    plan,
    QUICK | {"study.bandwidths_hz": [150e3, 3e6, 30e6, 2e9], "study.draws": 15},
    tabulate,
    SET_BY_STUDY | _SET_BY_BANDWIDTH | {"design.max_peb_m": "leave it out"},
    # A brisk walk is two Doppler cells from the still UE, whose echo then costs nothing at any bandwidth.
    {"variants": ["real", "fair"], "search.speed_m_s": 2},
)
