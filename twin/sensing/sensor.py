"""From blocks to tracks: cancel, match, refine, track, and look for newcomers.

The sensor is a function of the blocks alone, so a recording gives the same tracks again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammainccinv

from hwif import Beams, Block, Capabilities, Frame
from hwif.arrays import Complex, Mask, Real
from twin.physics import Radio
from twin.physics.fisher import envelope_peb
from twin.physics.link import power
from twin.sensing.detector import Detector
from twin.sensing.estimator import Fit, Prior, echo_rows, refine, suppressor, uncertain_rows, without_prior
from twin.sensing.kinematics import Kinematics
from twin.sensing.records import Fix, Track
from twin.sensing.settings import SensingSection
from twin.sensing.spectra import Spectra
from twin.sensing.tracker import Target, Tracker
from twin.sensing.ue import UeFollower
from twin.sensing.view import Snapshots, View, digital_beams

# The share of the known echoes' energy that the model may miss without anything being amiss.
_MODEL_ERROR = 3e-4
SEARCH, TRACK = "scan", "track"
"""The labels of beam tables."""
_MIN_EVIDENCE = 16.0
_MAX_BOUND = 0.25
"""Of a fix that is used, as a share of its range."""
_SEARCH_GAP_S = 0.0095
_UE_REFLECTIVITY = 1e4


@dataclass(eq=False)
class _Table:
    beams: Beams
    view: View
    leak: Complex
    searches: int = 0


@dataclass(frozen=True, eq=False)
class Sensed:
    """What one batch gave. Every axis starts with the block."""

    tracks: list[tuple[Track, ...]]
    fixes: list[tuple[Fix, ...]]
    subtracted: Complex
    """(block, rx_chain, symbol). What the canceller took from the samples."""
    residual_w: Real
    noise_w: float
    si_analog_w: float = 0.0
    radiated: Complex | None = None


class Sensor:
    def __init__(
        self,
        capabilities: Capabilities,
        frame: Frame,
        settings: SensingSection,
        radio: Radio,
        si_channel: Complex,
    ) -> None:
        self._capabilities, self._frame, self._settings = capabilities, frame, settings
        self.radio, self.si_channel = radio, si_channel
        self._slots = frame.slot_of_symbol
        self._usable = np.arange(frame.symbols) % frame.dwell >= capabilities.settle
        self.tracker = Tracker(radio, settings, max(capabilities.load_s, 1 / frame.blocks_per_s))
        self.ue = UeFollower(radio)
        self._detector = Detector(radio, settings)
        self._tables: dict[int, _Table] = {}
        self._searched_s = -np.inf
        self._latest: tuple[View, Snapshots, float] | None = None

    def process(self, blocks: Sequence[Block]) -> Sensed:
        """`blocks` share one beam table and one state of TX, and span a few hundredths of a second."""
        times_s = np.array([block.time_s for block in blocks])
        now_s = float(times_s.mean())
        self.ue.update(blocks, now_s)
        for target in self.tracker.targets:
            target.motion.predict(now_s)
        samples = np.array([block.samples for block in blocks], complex)
        symbols = np.array([block.symbols for block in blocks])
        beams = blocks[0].beams
        fixes: list[tuple[Fix, ...]] = [()] * len(blocks)
        noise_w = self.radio.chain_noise_w * samples.shape[1]
        if beams is not None:
            noise_w += self.radio.antenna_noise_w * float(power(beams.rx).sum(1).mean())
        if beams is None or not symbols[0].any():
            self.tracker.review(now_s, self.ue.motion)
            residual_w = (np.abs(samples) ** 2).mean(-1).sum(-1)
            return Sensed(self._tracks(None, times_s), fixes, np.zeros_like(samples), residual_w, noise_w)

        table = self._table(beams, samples[0], symbols[0])
        subtracted = table.leak[self._slots].T * symbols[:, None]
        snapshots = Snapshots.match(
            table.view,
            self._frame,
            self._capabilities.sample_rate_hz,
            samples - subtracted,
            symbols * self._usable,
        )
        if beams.label != SEARCH or not self.tracker.confirmed:
            self._latest = table.view, snapshots, float(times_s[-1])
        targets = list(self.tracker.targets)
        prior = self._prior(targets, times_s)
        interference = np.zeros((len(blocks), 0, snapshots.flat.shape[1]), complex)
        known, tolerance = interference[-1:], 0.0
        residual = snapshots.flat
        if len(prior.covariance):
            fit = self._fit(table.view, snapshots, interference, prior)
            fixes, seen = self._follow(targets, beams.id, times_s, fit, prior)
            residual = residual - np.einsum("bs,bsn->bn", fit.betas, fit.rows[:, :, 0])
            tolerance = _MODEL_ERROR * float(fit.energy[-1].sum())
            if fit.misfit[-1] > self._ceiling(snapshots) + tolerance or not seen.all():
                trusted = np.r_[seen, np.ones(len(prior.covariance) - len(seen), bool)]
                known = self._known(table.view, snapshots.pick(-1 % len(blocks)), prior, fit, trusted)
                self._search(table, snapshots.pick(len(blocks) - 1), known, tolerance, float(times_s[-1]))
        else:
            self._search(table, snapshots.pick(len(blocks) - 1), known, tolerance, float(times_s[-1]))
        self.tracker.review(now_s, self.ue.motion)
        residual_w = (np.abs(residual) ** 2).mean(-1) * noise_w
        tracks, leak_w = self._tracks(table.view, times_s), float(power(table.leak).max())
        return Sensed(tracks, fixes, subtracted, residual_w, noise_w, leak_w, table.view.radiated)

    def spectra(self) -> Spectra | None:
        if self._latest is None:
            return None
        view, snapshots, time_s = self._latest
        motions = [target.motion for target in self.tracker.confirmed]
        doppler = self.radio.doppler_gradient(motions[0].mean[:3]) @ motions[0].mean[3:6] if motions else 0.0
        ue_m = None if self.ue.motion is None else self.ue.motion.mean[:3]
        return Spectra.of(view, snapshots.pick(len(snapshots.values) - 1), time_s, float(doppler), ue_m)

    def _table(self, beams: Beams, samples: Complex, symbols: Complex) -> _Table:
        table = self._tables.pop(beams.id, None)
        if table is None or table.beams is not beams:
            radiated = self.radio.tx.panel.radiate(beams.tx, beams.precoder)
            leak = self.radio.rx.panel.combine(beams.rx, radiated @ self.si_channel.T)
            digital = None
            if self.radio.rx.panel.architecture == "fda":
                motions = [target.motion for target in self.tracker.targets] + [self.ue.motion]
                points_m = np.reshape([motion.mean[:3] for motion in motions if motion], (-1, 3))
                digital = digital_beams(self.radio, points_m, samples - leak[self._slots].T * symbols)
            table = _Table(beams, View.of(self.radio, beams, digital), leak)
        self._tables = dict([*list(self._tables.items())[-2:], (beams.id, table)])
        return table

    def _prior(self, targets: list[Target], times_s: Real) -> Prior:
        """The targets, then the UE. A target's prior is loose: it only steadies the fit."""
        motions: list[Kinematics] = [target.motion for target in targets]
        reflectivity = [3 * target.reflectivity for target in targets]
        if self.ue.motion is not None:
            motions.append(self.ue.motion)
            reflectivity.append(_UE_REFLECTIVITY)
        states = np.empty((len(times_s), len(motions), 4))
        covariance = np.zeros((len(motions), 4, 4))
        for index, motion in enumerate(motions):
            gradient = self.radio.doppler_gradient(motion.mean[:3])
            states[:, index, :3], velocities_m_s = motion.at(times_s)
            states[:, index, 3] = velocities_m_s @ gradient
            covariance[index, :3, :3] = motion.covariance[:3, :3]
            covariance[index, 3, 3] = gradient @ motion.covariance[3:6, 3:6] @ gradient
        covariance[: len(targets)] = 4 * covariance[: len(targets)] + np.diag([0.01, 0.01, 0.01, 100]) ** 2
        velocities = np.array([motion.mean[3:6] for motion in motions]).reshape(-1, 3)
        return Prior(states, covariance, velocities, np.array(reflectivity))

    def _ceiling(self, snapshots: Snapshots) -> float:
        return float(gammainccinv(snapshots.flat.shape[1], 1e-3))

    def _fit(self, view: View, snapshots: Snapshots, interference: Complex, prior: Prior) -> Fit:
        suppress = suppressor(interference)
        fit = refine(view, snapshots, suppress, prior)
        excess = fit.misfit - self._ceiling(snapshots) - 0.01 * fit.energy.sum(-1)
        if excess.max() > 0:
            # A jolt moves the Doppler further than Gauss-Newton reaches.
            start = prior.states.copy()
            start[..., 3] = self._strongest_dopplers(view, snapshots, prior)
            if self.ue.motion is not None:
                start[:, -1] = prior.states[:, -1]
            again = refine(view, snapshots, suppress, replace(prior, states=start))
            if again.misfit.sum() < 0.5 * fit.misfit.sum():
                prior.states[...] = start
                return again
        return fit

    def _strongest_dopplers(self, view: View, snapshots: Snapshots, prior: Prior) -> Real:
        cycles = snapshots.values.shape[1]
        shifts = np.linspace(-np.pi, np.pi, 6 * cycles, endpoint=False) / snapshots.cycle_s
        matched = np.einsum(
            "skr,bckr->bsck", view.envelope(prior.states[0, :, :3])[:, 0].conj(), snapshots.values
        )
        spectrum = np.einsum("bsck,bwck->bsw", matched, snapshots.tones(shifts[None]).conj())
        return np.asarray(shifts[np.abs(spectrum).argmax(-1)])

    def _follow(
        self, targets: list[Target], table: int, times_s: Real, fit: Fit, prior: Prior
    ) -> tuple[list[tuple[Fix, ...]], Mask]:
        """Give each track its fixes. Returns the confirmed ones by block, and which tracks got any."""
        fixes: list[tuple[Fix, ...]] = [()] * len(times_s)
        seen = np.zeros(len(targets), bool)
        if not targets:
            return fixes, seen
        states, covariances = without_prior(fit, prior)
        # Energy that nothing explains may be another echo, all of which could pull on the fix.
        excess = np.maximum(fit.misfit - float(gammainccinv(fit.rows.shape[-1], 1e-3)), 0)
        covariances = covariances * (1 + excess / 8)[:, None, None, None]
        bounds_m = np.sqrt(np.abs(np.einsum("bsii->bs", covariances[..., :3, :3])))
        good = (fit.evidence > _MIN_EVIDENCE + 3 * excess[:, None]) & (
            bounds_m < _MAX_BOUND * np.linalg.norm(prior.states[..., :3], axis=-1)
        )
        for index, target in enumerate(targets):
            # A false peak picks up a little of a real echo under any beams, but never a steady amount.
            ratio = np.abs(fit.betas[:, index]) / target.reflectivity
            good[:, index] &= abs(np.log(ratio + 1e-9)) < (2 if target.id else 1)
            if not target.id:
                good[:, index] &= fit.evidence[:, index] > 20 * excess
                expected = fit.evidence[:, index] / (ratio**2 + 1e-18)
                target.misses += bool(expected.max() > 10 * _MIN_EVIDENCE and not good[:, index].any())
            chosen = np.flatnonzero(good[:, index])
            if len(chosen) and self.tracker.absorb(
                target, times_s[chosen], states[chosen, index], covariances[chosen, index]
            ):
                seen[index] = True
                target.looks = min(target.looks + 1, 50)
                measured = float(np.abs(fit.betas[chosen, index]).mean())
                target.reflectivity += (measured - target.reflectivity) / target.looks
                if not target.id:
                    target.tables.add(table)
                    continue
                for block in chosen:
                    state, covariance = states[block, index], covariances[block, index]
                    fixes[block] = (
                        *fixes[block],
                        Fix(target.id, state[:3], covariance[:3, :3], float(state[3])),
                    )
        return fixes, seen

    def _known(self, view: View, snapshots: Snapshots, prior: Prior, fit: Fit, trusted: Mask) -> Complex:
        """The echoes of the UE and of the tracks that are holding, as interference to a search."""
        if not trusted.any():
            return np.zeros((1, 0, snapshots.flat.shape[1]), complex)
        rows = echo_rows(view, snapshots, prior.states[-1:, trusted], prior.velocities_m_s[trusted])
        reflectivity = np.minimum(prior.reflectivity, 3 * np.abs(fit.betas[-1]) + 100)[trusted]
        return uncertain_rows(rows, prior.covariance[trusted], reflectivity)

    def _search(
        self, table: _Table, snapshots: Snapshots, known: Complex, tolerance: float, time_s: float
    ) -> None:
        # Searches that find nothing under one table become rarer, so that they cannot swamp the loop.
        if time_s - self._searched_s < _SEARCH_GAP_S * (1 + table.searches) ** 2 and table.searches:
            return
        suppress = suppressor(known)[0]
        residual = snapshots.flat[0] - suppress @ (suppress.conj().T @ snapshots.flat[0])
        if not self._detector.alarm(residual.reshape(snapshots.values.shape[1:]), tolerance):
            return
        self._searched_s = time_s
        table.searches += 1
        for hit in self._detector.locate(table.view, snapshots, known, tolerance):
            self.tracker.offer(hit, time_s, table.beams.id)

    def _tracks(self, view: View | None, times_s: Real) -> list[tuple[Track, ...]]:
        confirmed = self.tracker.confirmed
        if not confirmed:
            return [()] * len(times_s)
        bounds_m = np.full(len(confirmed), np.inf)
        if view is not None:
            scale = np.array([target.reflectivity for target in confirmed]) * np.sqrt(
                self._usable.sum() / self._frame.slots
            )
            envelope = view.envelope(np.array([target.motion.mean[:3] for target in confirmed]))
            bounds_m = envelope_peb(scale[:, None, None, None] * envelope)
        columns = []
        for target, bound_m in zip(confirmed, bounds_m.tolist(), strict=True):
            covariance, coasting = target.motion.covariance[:3, :3], target.coasting(target.motion.time_s)
            columns.append(
                [
                    Track(target.id, position, velocity, covariance, target.reflectivity, bound_m, coasting)
                    for position, velocity in zip(*target.motion.at(times_s), strict=True)
                ]
            )
        return list(zip(*columns, strict=True))
