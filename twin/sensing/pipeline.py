"""From blocks to tracks: cancel, match, refine, track, and look for newcomers.

The sensor is a function of the blocks alone, so a recording gives the same tracks again.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hwif import Beams, Block, Capabilities, Frame
from hwif.arrays import Complex, Real
from twin.physics.coupling import incident
from twin.physics.fisher import envelope_peb
from twin.physics.link import power
from twin.sensing.cancellation.background import Background
from twin.sensing.cancellation.distortion import Distortion
from twin.sensing.estimation.detector import Detector
from twin.sensing.estimation.joint_fit import uncertain_rows
from twin.sensing.estimation.model_choice import MODEL_ERROR, expect, feed, fit_echoes, noise_ceiling
from twin.sensing.hardware_estimate import HardwareEstimate
from twin.sensing.records import Cancellation, Fix, Track
from twin.sensing.settings import SensingSection
from twin.sensing.spectra import Spectra
from twin.sensing.tracking.tracker import Tracker
from twin.sensing.ue import UeFollower
from twin.sensing.virtual_array import Snapshots, VirtualArray, digital_beams

SEARCH, TRACK = "scan", "track"
"""The labels of beam tables."""

_SEARCH_GAP_S = 0.0095
_ROUGHNESS = 1e-4


@dataclass(eq=False)
class _Table:
    beams: Beams
    view: VirtualArray
    leak: Complex
    """(slot, rx_chain). The modelled SI, which is the paper's -Dv."""
    restorer: Complex
    """(slot, rx_chain, chain). From the view's chains back to the hardware's."""
    noise_w: float
    background: Background | None
    searches: int = 0
    moving: float = 0.0
    """The tracked echoes' power in the loudest slot, in noise powers."""


@dataclass(frozen=True, eq=False)
class Sensed:
    """What one batch gave."""

    tracks: list[tuple[Track, ...]]
    fixes: list[tuple[Fix, ...]]
    cancellations: Sequence[Cancellation | None]
    residual_w: Real
    """(block,)."""
    noise_w: float
    si_analog_w: float = 0.0
    radiated: Complex | None = None
    doubt_w: float = 0.0
    """How much of an echo `si_analog_w` may include."""


class Sensor:
    def __init__(
        self, capabilities: Capabilities, frame: Frame, settings: SensingSection, knowledge: HardwareEstimate
    ) -> None:
        self._capabilities, self._frame, self.knowledge = capabilities, frame, knowledge
        radio = knowledge.radio
        self._slots = frame.slot_of_symbol
        self._usable = np.arange(frame.symbols) % frame.dwell >= capabilities.settle
        self._dwells = np.eye(frame.slots)[self._slots] * self._usable[:, None]
        """(symbol, slot). 1 where a symbol is of that slot, and usable."""
        self.sees_still = knowledge.exact if settings.still_targets is None else settings.still_targets
        """False where all that stands still is cancelled, and so cannot be a target."""
        self.tracker = Tracker(radio, settings, max(capabilities.load_s, 1 / frame.blocks_per_s))
        self.ue = UeFollower()
        self._detector = Detector(radio, settings)
        self._distortion = None
        if capabilities.tolerances.nonlinear:
            self._distortion = Distortion(frame, self._usable, capabilities.rx.chains, radio.chain_noise_w)
        self._tables: dict[int, _Table] = {}
        self._strays = 0
        self._searched_s = self.puzzled_s = -np.inf
        """When there was last an echo that fitted no single place, as several targets' together do not."""
        self._latest: tuple[VirtualArray, Snapshots, float] | None = None

    def process(self, blocks: Sequence[Block]) -> Sensed:
        """`blocks` share one beam table and one state of TX, and span about 20 ms at most."""
        times_s = np.array([block.time_s for block in blocks])
        now_s = float(times_s.mean())
        self.ue.update(blocks, now_s)
        if self.ue.motion is not None:
            self.knowledge.learn_tx_gains(blocks, self.ue.motion.mean[:3], now_s)
        for target in self.tracker.targets:
            target.motion.predict(now_s)
        samples = np.array([block.samples for block in blocks], complex)
        sent = np.array([block.symbols for block in blocks])
        beams = blocks[0].beams
        if beams is None or not sent[0].any() or blocks[0].clipped or not np.isfinite(samples).all():
            self.tracker.review(now_s, self.ue.motion)
            heard_w = power(samples).sum(-1) / samples.shape[-1]
            leak_w = float(heard_w.max()) if blocks[0].clipped else 0.0
            tracks = self._tracks(None, times_s)
            return Sensed(
                tracks, [()] * len(blocks), [None] * len(blocks), heard_w, self._noise_w(beams), leak_w
            )

        table = self._table(beams, samples[0], sent[0])
        offsets: Complex | float = 0.0
        if self._distortion is not None:
            sent, offsets = self._distortion.follow(samples, sent, power(table.view.radiated)[self._slots])
        modelled: Complex = table.leak[self._slots].T * sent[:, None] + offsets
        left = samples - modelled
        rate_hz = self._capabilities.sample_rate_hz
        snapshots = Snapshots.match(table.view, self._frame, rate_hz, left, sent * self._usable)
        fixes, echoes = self._sense(table, snapshots, times_s)
        self.tracker.review(now_s, self.ue.motion)

        leak = table.leak
        inertias: Sequence[Complex | None] = [None] * len(blocks)
        if table.background is not None:
            still = (table.restorer @ table.background.echo[..., None])[..., 0]
            leak, left = leak + still, left - still[self._slots].T * sent[:, None]
            snapshots, inertias = snapshots.less(table.background.echo), _inertias(table, len(blocks))
        cancellations = [
            Cancellation(left[index], modelled[index], sent[index], self._slots, self._usable, inertia)
            for index, inertia in enumerate(inertias)
        ]
        if beams.label != SEARCH or not self.tracker.confirmed:
            self._latest = table.view, snapshots, float(times_s[-1])
        echoes = np.einsum("krq,bckq->brck", table.restorer, echoes / snapshots.gains[..., None])
        echoes = np.repeat(echoes.reshape(*samples.shape[:2], -1), self._frame.dwell, axis=-1) * sent[:, None]
        residual_w = power((left - echoes) * self._usable).sum(-1) / self._usable.sum()
        tracks, leak_w = self._tracks(table.view, times_s), float(power(leak).max())
        if table.background is not None:
            # Just after a target has turned, the background can be far off. No SI exceeds all that was heard.
            heard_w = (power(samples.swapaxes(1, 2)).mean(0) @ self._dwells) / self._dwells.sum(0)
            leak_w = min(leak_w, float(heard_w.max()))
        # A slow target's echo can pass for SI, so it must not be what turns the power down.
        doubt_w = 4 * table.moving * table.noise_w / len(samples[0])
        return Sensed(
            tracks, fixes, cancellations, residual_w, table.noise_w, leak_w, table.view.radiated, doubt_w
        )

    def downlink(self, time_s: float | None = None) -> Complex | None:
        """h_DL now, or shortly ahead. None before the UE's first report."""
        return self.ue.downlink(self.knowledge.radio.tx, time_s)

    def spectra(self) -> Spectra | None:
        if self._latest is None:
            return None
        view, snapshots, time_s = self._latest
        means = [target.motion.mean for target in self.tracker.confirmed]
        doppler = view.radio.doppler_gradient(means[0][:3]) @ means[0][3:6] if means else 0.0
        ue_m = self.ue.motion.mean[:3] if self.ue.motion is not None and self.sees_still else None
        return Spectra.of(view, snapshots.pick(len(snapshots.values) - 1), time_s, float(doppler), ue_m)

    def _noise_w(self, beams: Beams | None) -> float:
        radio = self.knowledge.radio
        gathered = 0.0 if beams is None else float(power(beams.rx).sum(1).mean())
        return radio.chain_noise_w * radio.rx.panel.chains + radio.antenna_noise_w * gathered

    def _table(self, beams: Beams, samples: Complex, symbols: Complex) -> _Table:
        table = self._tables.pop(beams.id, None) or self._open(beams, samples, symbols)
        self._tables = dict([*list(self._tables.items())[-2:], (beams.id, table)])
        return table

    def _open(self, beams: Beams, samples: Complex, symbols: Complex) -> _Table:
        known, radio = self.knowledge, self.knowledge.radio
        radiated = radio.tx.panel.radiate(beams.tx, beams.precoder)
        leak = radio.rx.panel.combine(beams.rx, incident(known.si_channel, radiated))
        digital = None
        if radio.rx.panel.architecture == "fda":
            motions = [target.motion for target in self.tracker.targets] + [self.ue.motion]
            points_m = np.reshape([motion.mean[:3] for motion in motions if motion], (-1, 3))
            digital = digital_beams(radio, points_m, samples - leak[self._slots].T * symbols)
        view = VirtualArray.of(
            radio, beams, digital, known.uncertainty.tx_variance, known.uncertainty.rx_variance
        )
        background = None
        if not self.sees_still:
            exposure = float((power(radiated) * power(view.combiner).sum(1)).mean()) / view.reducer.shape[1]
            background = Background(view.reducer.shape[:2], known.si_wander * exposure)
            reach = float((power(radiated) * power(beams.rx).sum(1)).mean())
            known.learn_si_error(
                self._unmodelled_w(view, samples - leak[self._slots].T * symbols, symbols) / reach
            )
        return _Table(beams, view, leak, np.linalg.pinv(view.reducer), self._noise_w(beams), background)

    def _unmodelled_w(self, view: VirtualArray, left: Complex, symbols: Complex) -> float:
        """The power in `left` that is surely neither noise, a DC offset nor a known target's echo."""
        slots = self._dwells
        still = (left * symbols.conj()) @ slots / (np.abs(symbols) ** 2 @ slots + 1e-30)
        still_w = float(power(still.T).mean())
        # Counted as SI, these would turn the power down, and so loom larger still.
        still_w -= (float(power(left[:, self._usable].T).mean()) - still_w) / (slots[:, 0].sum() - 1 + 1e-9)
        amplitude, restorer = max(still_w, 0) ** 0.5, np.linalg.pinv(view.reducer)
        for target in self.tracker.targets:
            echo = (restorer @ view.envelope(target.motion.mean[:3])[0, ..., None])[..., 0]
            amplitude -= target.reflectivity * float(power(echo).mean()) ** 0.5
        return float(max(amplitude, 0) ** 2)

    def _sense(
        self, table: _Table, snapshots: Snapshots, times_s: Real
    ) -> tuple[list[tuple[Fix, ...]], Complex]:
        """The fixes, and the moving echoes that were fitted, in the shape of the snapshots."""
        view, background, targets = table.view, table.background, list(self.tracker.targets)
        nothing = np.zeros((len(times_s), 0, snapshots.flat.shape[1]), complex)
        still = moving = errors = nothing
        fresh = background is not None and background.fresh
        # A UE at rest is part of the background, where there is one.
        ue = self.ue.motion if background is None or self.ue.stirring else None
        prior = expect(view.radio, targets, ue, times_s)
        sizes = np.array([*(target.reflectivity for target in targets), self.ue.reflectivity])
        sizes, noise = sizes[: len(prior.covariance)], 1.0
        if background is not None:
            if len(sizes):
                # Beside a strong echo the model's own flaws are the noise. Believing less of them than there
                # is would let a slow target's slope be explained by an absurdly large still echo.
                heard = sizes[:, None, None] * view.envelope(prior.states[0, :, :3])[:, 0]
                table.moving = float(power(heard).sum(0).max())
                noise += _ROUGHNESS * table.moving * self._frame.dwell / view.combiner.shape[-1]
            snapshots = snapshots.less(background.echo).noisier(noise)
            still = background.interference(snapshots, float(times_s.mean()))
        fixes: list[tuple[Fix, ...]] = [()] * len(times_s)
        echoes, known, tolerance, explained = np.zeros_like(snapshots.flat), nothing[-1:], 0.0, False
        if len(prior.covariance):
            if view.tx_variance or view.rx_variance:
                modes = sizes[:, None, None, None] * view.error_modes(prior.states[len(times_s) // 2, :, :3])
                errors = snapshots.spread(modes, prior.states[..., 3])
            fit, prior, misfit = fit_echoes(
                view, snapshots, np.concatenate([still, errors], axis=1), prior, len(targets)
            )
            fixes, seen = feed(self.tracker, targets, table.beams.id, times_s, fit, prior)
            if ue is not None:
                self.ue.weigh(float(abs(fit.betas[-1, -1])), float(fit.evidence[-1, -1]))
            echoes = fit.echoes
            tolerance = MODEL_ERROR * float(power(echoes[-1]))
            explained = bool(misfit < noise_ceiling(echoes.shape[1]) + tolerance and seen.all())
            stray = misfit > 2 * (noise_ceiling(echoes.shape[1]) + tolerance) and len(targets) > 0
            self._strays = self._strays + 1 if stray else 0
            if self._strays >= 4:
                self.puzzled_s = float(times_s[-1])
            if background is not None or not explained:
                moving = uncertain_rows(fit.first_rows, prior.covariance, 2 * sizes)
                # A track that gets no fix must not hide the echo that it has lost.
                holding = np.ones(len(sizes), bool)
                holding[: len(targets)] = [target.holding(float(times_s[-1])) for target in targets]
                parts = (part[-1].reshape(len(sizes), -1, part.shape[-1]) for part in (moving, errors))
                known = np.concatenate(
                    [part[holding].reshape(1, -1, part.shape[-1]) for part in parts], axis=1
                )
        if background is not None:
            background.update(snapshots, np.concatenate([moving, errors], axis=1))
        if not explained:
            known = np.concatenate([known, still[-1:]], axis=1)
            self._search(table, snapshots.pick(len(times_s) - 1), known, tolerance, float(times_s[-1]), fresh)
        return fixes, noise**0.5 * echoes.reshape(snapshots.values.shape)

    def _search(
        self,
        table: _Table,
        snapshots: Snapshots,
        known: Complex,
        tolerance: float,
        time_s: float,
        fresh: bool,
    ) -> None:
        # Searches that find nothing under one table become rarer, so that they cannot swamp the loop.
        if time_s - self._searched_s < _SEARCH_GAP_S * table.searches**2 and table.searches:
            return
        if not self._detector.alarm(snapshots, known, tolerance):
            return
        self._searched_s = time_s
        table.searches += 1
        hits = self._detector.locate(table.view, snapshots, known, tolerance, 1e-6 if fresh else 2e-5)
        if self._detector.puzzled and not hits:
            self.puzzled_s = time_s
        for hit in hits:
            if self.ue.motion is not None and self.ue.motion.covers(hit.state[:3], hit.covariance[:3, :3]):
                self.ue.stir(time_s)
            elif self.tracker.offer(hit, time_s, table.beams.id) and table.background is not None:
                # It has taken in the newcomer's echo.
                table.background.restart()

    def _tracks(self, view: VirtualArray | None, times_s: Real) -> list[tuple[Track, ...]]:
        confirmed = self.tracker.confirmed
        if not confirmed:
            return [()] * len(times_s)
        bounds_m = np.full(len(confirmed), np.inf)
        if view is not None:
            scale = np.array([t.reflectivity for t in confirmed]) * np.sqrt(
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


def _inertias(table: _Table, blocks: int) -> list[Complex]:
    """The background's inertia over the hardware's chains. It is updated once for a whole batch."""
    assert table.background is not None
    slots, _, chains = table.restorer.shape
    taken = (np.eye(slots * chains) - table.background.inertia).reshape(slots, chains, slots, chains)
    learnt = table.restorer[:, None] @ taken.swapaxes(1, 2) @ table.view.reducer
    unchanged = np.eye(table.leak.size, dtype=complex)
    return [unchanged - learnt.swapaxes(1, 2).reshape(unchanged.shape), *[unchanged] * (blocks - 1)]
