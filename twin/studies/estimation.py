"""Trials of the live loop's estimator: noisy blocks from the twin's physics, searched by its detector."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from hwif import Beams
from hwif.arrays import Complex, Integer, Real
from twin.design import Problem
from twin.node.modulation import draw_symbols, gaussian
from twin.physics import Radio, fisher
from twin.scenario.model import FORMAT, Scenario
from twin.sensing import SensingSection
from twin.sensing.echo_model import echo_rows, stacked, suppressor, uncertain_rows, weighted_gram
from twin.sensing.estimation.detector import Detector
from twin.sensing.virtual_array import Snapshots, VirtualArray, digital_beams
from twin.studies.cases import Case, place_m
from twin.support.section import NotNegative, Number, Section

_STILL = np.zeros((1, 3))
# What the estimator allows for the UE's unknown |β|, over the true one.
_UE_ALLOWANCE = 3.0


class SearchSection(Section):
    """All that the estimator is told of the target: a window about the design's aim point."""

    range_factor: Annotated[Number, Field(ge=1.01, le=100)] = 2
    theta_deg: Annotated[Number, Field(ge=0.5, le=180)] = 5
    phi_deg: Annotated[Number, Field(ge=5, le=180)] = 30
    ue_error_m: Annotated[NotNegative, Field(le=10)] = 0
    """Of the UE's reported position, per axis."""
    speed_m_s: Annotated[Number, Field(ge=-100, le=100)] = 0
    """The target's, away from the node."""

    def window(self, aim: tuple[float, float, float]) -> SensingSection:
        range_m, theta, phi = aim
        return SensingSection(
            range_m=(max(range_m / self.range_factor, 0.3), min(range_m * self.range_factor, 1000)),
            theta_deg=(max(theta - self.theta_deg, 1), min(theta + self.theta_deg, 179)),
            phi_deg=(max(phi - self.phi_deg, 1), min(phi + self.phi_deg, 179)),
            min_rcs_dbsm=-300,
        )


@dataclass(frozen=True)
class Trials:
    errors_m: list[float | None]
    """None where the target was not detected."""
    bound_m: float
    """The estimator's own, in which the Doppler shift and the UE's echo are unknown too."""


class Bench:
    """One geometry, on which designs are tried."""

    def __init__(self, case: Case, problem: Problem, search: SearchSection) -> None:
        self._case, self._radio, self._search = case, problem.radio, search
        self._target_m, self._ue_m = place_m(*case.target), place_m(*case.ue)
        self._velocity_m_s = search.speed_m_s * self._target_m / np.linalg.norm(self._target_m)
        with Scenario(format=FORMAT, node=case.node).twin() as twin:
            self._frame = case.frame.fitted(twin.capabilities())
        window = search.window(case.target)
        self._detector = Detector(problem.radio, window)
        axes = (np.linspace(*ends, 15) for ends in (window.range_m, window.theta_deg, window.phi_deg))
        self.blind_m = math.sqrt(((place_m(*np.meshgrid(*axes)) - self._target_m) ** 2).sum(-1).mean())
        """The RMS error of a blind guess in the window, which is what a miss is charged."""

    def trials(self, beams: Beams, draws: int, rng: np.random.Generator) -> Trials:
        radio, frame, case = self._radio, self._frame, self._case
        rate_hz, slots = case.node.bandwidth_hz, frame.slot_of_symbol
        radiated = radio.tx.panel.radiate(beams.tx, beams.precoder)
        times_s = (np.arange(frame.symbols) - (frame.symbols - 1) / 2) / rate_hz
        path_m = self._target_m + times_s[:, None] * self._velocity_m_s
        echoes = [_echo(radio, beams, radiated, slots, each) for each in (path_m, np.array([self._ue_m]))]
        colour = None
        if radio.rx.panel.architecture != "fda":
            colour = np.linalg.cholesky(radio.noise_covariance(radio.rx.panel.matrix(beams.rx)))[slots]
        array: VirtualArray | None = None
        errors_m: list[float | None] = []
        for _ in range(draws):
            symbols = draw_symbols(case.node.modulation, frame.symbols, rng)
            betas = case.reflectivity * np.exp(2j * np.pi * rng.random(2))
            reported_m = self._ue_m + self._search.ue_error_m * rng.standard_normal(3)
            white = gaussian(rng, *echoes[0].shape)
            noise = white * radio.ue_noise_w**0.5 if colour is None else (colour @ white[..., None])[..., 0]
            # D = -W_RXᴴ H_SI W_TX removes the SI exactly, since the paper takes H_SI as known.
            samples = ((betas[0] * echoes[0] + betas[1] * echoes[1]) * symbols[:, None] + noise).T
            if array is None:
                aims_m = np.array([self._target_m, reported_m])
                array = VirtualArray.of(
                    radio, beams, digital_beams(radio, aims_m, samples) if colour is None else None
                )
            snapshots = Snapshots.match(array, frame, rate_hz, samples[None], symbols[None])
            known = self._ue_rows(array, snapshots, reported_m)
            fixes = self._detector.locate(array, snapshots, known, settled=False).fixes
            fix = min(fixes, key=lambda fix: fix.bound_m, default=None)
            errors_m.append(None if fix is None else math.dist(fix.position_m, self._target_m))
        assert array is not None
        steady = np.ones((1, frame.symbols), complex)
        return Trials(
            errors_m, self._bound_m(array, Snapshots.match(array, frame, rate_hz, samples[None], steady))
        )

    def _ue_rows(self, array: VirtualArray, snapshots: Snapshots, reported_m: Real) -> Complex:
        rows = echo_rows(array.envelope(reported_m[None, None]), snapshots, np.zeros((1, 1)), _STILL)
        spread = np.diag([max(self._search.ue_error_m, 1e-9)] * 3 + [1e-9]) ** 2
        return stacked(
            uncertain_rows(rows, spread[None], np.array([_UE_ALLOWANCE * self._case.reflectivity]))
        )

    def _bound_m(self, array: VirtualArray, snapshots: Snapshots) -> float:
        doppler = self._radio.doppler_gradient(self._target_m) @ self._velocity_m_s
        rows = echo_rows(
            array.envelope(self._target_m[None, None]), snapshots, np.full((1, 1), doppler), _STILL
        )[:, 0]
        gram = weighted_gram(rows, suppressor(self._ue_rows(array, snapshots, self._ue_m)))[0]
        state = 2 * (gram[1:, 1:] - gram[1:, :1] * gram[:1, 1:] / (gram[0, 0] + 1e-300)).real
        position = state[:3, :3] - state[:3, 3:] * state[3:, :3] / (state[3, 3] + 1e-300)
        return float(fisher.error_bound(position)) / self._case.reflectivity


def _echo(radio: Radio, beams: Beams, radiated: Complex, slots: Integer, path_m: Real) -> Complex:
    """(symbol, rx_chain) for β = 1, from a place for each symbol or one for all."""
    outward = (radio.tx.steering(path_m) * radiated[slots]).sum(-1, keepdims=True)
    return radio.rx.panel.combine(beams.rx[slots], outward * radio.rx.steering(path_m))
