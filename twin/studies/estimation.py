"""Trials of the live loop's estimator: noisy blocks from the twin's physics, searched by its detector."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from hwif import Beams
from hwif.arrays import Complex, Real
from twin.design import Problem
from twin.node.modulation import draw_symbols, gaussian
from twin.physics import Radio, fisher
from twin.scenario.model import FORMAT, Scenario
from twin.sensing import Fix, SensingSection
from twin.sensing.echo_model import echo_rows, stacked, suppressor, uncertain_rows, weighted_gram
from twin.sensing.estimation.detector import Detector
from twin.sensing.virtual_array import Snapshots, VirtualArray, digital_beams
from twin.studies.cases import Case, place_m
from twin.studies.parameters import Parameters
from twin.support.section import NotNegative, Number, Section

_STILL = np.zeros((1, 3))
# What the estimator allows for the UE's unknown |β|, over the true one.
_UE_ALLOWANCE = 3.0
# A fully digital receiver chooses its beams from this many tones at most, as in the live loop.
_DIGITAL_TONES = 4

_Combine: TypeAlias = Callable[[Complex], Complex]
"""From waves (symbol, rx_element) to (symbol, chain)."""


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


class TrialParameters(Parameters):
    """Of a study that runs the estimator."""

    search: SearchSection = SearchSection()

    @model_validator(mode="after")
    def _two_cycles(self) -> Self:
        if self.frame.symbols < (least := 2 * self.frame.slots * (self.frame.dwell or 1)):
            raise ValueError(f"frame.symbols: the estimator needs two cycles of slots; use at least {least}")
        return self


@dataclass(frozen=True)
class Trials:
    errors_m: list[float | None]
    """None where the target was not detected."""
    bound_m: float
    """The estimator's own, in which the Doppler shift and the UE's echo are unknown too."""


@dataclass(frozen=True, eq=False)
class _Receiver:
    """The chains on which blocks are simulated."""

    combine: _Combine
    colour: Complex | float
    """(symbol, chain, chain), or one number: the root of their noise's covariance."""
    reducer: Complex
    """(slot, chain, chain). From them to the virtual array's."""


class Bench:
    """One geometry, on which designs are tried."""

    def __init__(self, case: Case, problem: Problem, search: SearchSection) -> None:
        self._case, self._radio, self._search = case, problem.radio, search
        self._target_m, self._ue_m = place_m(*case.target), place_m(*case.ue)
        self._velocity_m_s = search.speed_m_s * self._target_m / np.linalg.norm(self._target_m)
        with Scenario(format=FORMAT, node=case.node).twin() as twin:
            capabilities = twin.capabilities()
        self._frame, self._rate_hz = case.frame.fitted(capabilities), capabilities.sample_rate_hz
        window = search.window(case.target)
        self._detector = Detector(problem.radio, window)
        axes = (np.linspace(*ends, 15) for ends in (window.range_m, window.theta_deg, window.phi_deg))
        self.blind_m = math.sqrt(((place_m(*np.meshgrid(*axes)) - self._target_m) ** 2).sum(-1).mean())
        """The RMS error of a blind guess in the window, which is what a miss is charged."""

    def trials(self, beams: Beams, draws: int, rng: np.random.Generator) -> Trials:
        radio, frame = self._radio, self._frame
        array, receiver = self._receiver(beams, rng)
        # Matching needs only the way from the simulated chains to the array's.
        matched = replace(array, reducer=receiver.reducer)
        echoes = self._echoes(array.radiated, receiver.combine, radio.band.offsets_hz)
        errors_m: list[float | None] = []
        for _ in range(draws):
            samples, symbols, reported_m = self._block(echoes, receiver.colour, rng)
            snapshots = Snapshots.match(matched, frame, self._rate_hz, samples[None], symbols[None])
            fix = self._located(array, snapshots, reported_m)
            errors_m.append(None if fix is None else math.dist(fix.position_m, self._target_m))
        steady = Snapshots.match(matched, frame, self._rate_hz, samples[None], np.ones_like(symbols)[None])
        return Trials(errors_m, self._bound_m(array, steady))

    def _receiver(self, beams: Beams, rng: np.random.Generator) -> tuple[VirtualArray, _Receiver]:
        radio, slots = self._radio, self._frame.slot_of_symbol
        panel, noise = radio.rx.panel, math.sqrt(radio.ue_noise_w)
        if panel.architecture != "fda":
            array, gains = VirtualArray.of(radio, beams), beams.rx[slots]
            colour = np.linalg.cholesky(radio.noise_covariance(panel.matrix(beams.rx)))[slots]
            return array, _Receiver(lambda waves: panel.combine(gains, waves), colour, array.reducer)
        radiated = radio.tx.panel.radiate(beams.tx, beams.precoder)
        echoes = self._echoes(radiated, lambda waves: waves, radio.band.gauss(_DIGITAL_TONES).offsets_hz)
        samples, _, reported_m = self._block(echoes, noise, rng)
        aims_m = np.array([self._target_m, reported_m])
        digital = digital_beams(radio, aims_m, samples.reshape(len(samples), -1))
        # Orthonormal beams leave the noise white, so later blocks are drawn behind them.
        reducer = np.tile(np.eye(len(digital)) / noise, (self._frame.slots, 1, 1)).astype(complex)
        return VirtualArray.of(radio, beams, digital), _Receiver(lambda w: w @ digital.T, noise, reducer)

    def _echoes(self, radiated: Complex, combine: _Combine, offsets_hz: Real) -> Complex:
        """(body, tone, symbol, chain): the target's and the UE's for β = 1, each tone at its own λ."""
        frame, path_m = self._frame, self._target_m[None]
        if self._search.speed_m_s:
            times_s = (np.arange(frame.symbols) - (frame.symbols - 1) / 2) / self._rate_hz
            path_m = path_m + times_s[:, None] * self._velocity_m_s
        sent = radiated[frame.slot_of_symbol]
        return np.array(
            [
                [combine(_waves(self._radio, offset_hz, sent, each_m)) for offset_hz in offsets_hz]
                for each_m in (path_m, self._ue_m[None])
            ]
        )

    def _block(
        self, echoes: Complex, colour: Complex | float, rng: np.random.Generator
    ) -> tuple[Complex, Complex, Real]:
        """Samples (chain, symbol, tone), their symbols (symbol, tone), and the place that the UE reports."""
        case, shape = self._case, echoes.shape[1:]
        symbols = draw_symbols(case.node.modulation, shape[0] * shape[1], rng).reshape(shape[:2])
        betas = case.reflectivity * np.exp(2j * np.pi * rng.random(2))
        reported_m = self._ue_m + self._search.ue_error_m * rng.standard_normal(3)
        white = gaussian(rng, *shape)
        if isinstance(colour, float):
            noise = white * colour
        else:
            noise = (white.swapaxes(0, 1) @ colour.swapaxes(1, 2)).swapaxes(0, 1)
        # D = -W_RXᴴ H_SI W_TX removes the SI exactly, since the paper takes H_SI as known.
        samples = (betas[0] * echoes[0] + betas[1] * echoes[1]) * symbols[..., None] + noise
        return samples.T, symbols.T, reported_m

    def _located(self, array: VirtualArray, snapshots: Snapshots, reported_m: Real) -> Fix | None:
        if self._radio.band.wide:
            # As in the live loop, the UE's fitted echo is subtracted, or it would hide the cells beside it.
            suppress = suppressor(self._ue_rows(array, snapshots, reported_m))[0]
            fitted = suppress @ (suppress.conj().T @ snapshots.flat[0])
            snapshots = replace(snapshots, values=snapshots.values - fitted.reshape(snapshots.values.shape))
        # On one tone, an unsettled search looks further below the UE's line. On many it drops still echoes.
        found = self._detector.search(
            array, snapshots, partial(self._ue_rows, reported_m=reported_m), settled=self._radio.band.wide
        )
        return min(found.fixes, key=lambda fix: fix.bound_m, default=None)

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


def _waves(radio: Radio, offset_hz: float, sent: Complex, path_m: Real) -> Complex:
    """(symbol, rx_element) on one tone for β = 1, from a place for each symbol or one for all."""
    tone = radio.at(offset_hz)
    outward = (tone.tx.steering(path_m) * sent).sum(-1, keepdims=True)
    feeds = np.exp(-2j * np.pi * offset_hz * radio.feed_delay_s)
    return np.asarray(feeds * outward * tone.rx.steering(path_m))
