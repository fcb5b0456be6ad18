"""The canceller as a stage: three subtractions in turn, of which the last two adapt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hwif import Beams, Block
from hwif.arrays import Complex, Real
from twin.physics.coupling import incident
from twin.physics.link import power
from twin.sensing.cancellation.background import Background
from twin.sensing.cancellation.distortion import Distortion
from twin.sensing.echo_model import ExpectedEchoes, Prior, stacked
from twin.sensing.hardware_estimate import HardwareEstimate
from twin.sensing.records import Cancellation, Estimate, TrackState
from twin.sensing.stages import Cancelled, SensingSetup
from twin.sensing.ue import Ue
from twin.sensing.virtual_array import Snapshots, VirtualArray, digital_beams

# A design comes back after a search or two, and its background is then still good.
_TABLES_KEPT = 3
# The share of an echo's power that its model is taken to miss on faulty hardware: 40 dB down.
_MODEL_NOISE = 1e-4
# A Doppler shift this many deviations from its prediction has jumped.
_JUMP_DEVIATIONS = 3.0


@dataclass(frozen=True, eq=False)
class _Table:
    array: VirtualArray
    leak: Complex
    """(slot, rx_chain). The modelled SI, which is the paper's -Dv."""
    restorer: Complex
    """(slot, rx_chain, chain). From the virtual array's chains back to the hardware's."""
    background: Background | None


@dataclass(frozen=True, eq=False)
class Residual:
    """What cancellation left of a batch, once it has adapted to that batch."""

    cancellations: Sequence[Cancellation | None]
    power_w: Real
    """(block,). Of what neither the canceller nor a fitted echo explains."""
    si_analog_w: float = 0.0
    """In the worst slot, before digital cancellation."""
    echo_share_w: float = 0.0
    """How much of a slow target's echo `si_analog_w` may include."""
    snapshots: Snapshots | None = None


@dataclass(frozen=True, eq=False)
class _Pass:
    """What `adapt` needs of the batch that `cancel` was last given."""

    table: _Table
    samples: Complex
    modelled: Complex
    sent: Complex
    matched: Snapshots
    """With the background still in them."""
    echo_power: float
    """Of the predicted echoes in the loudest slot, in noise powers."""


class SiCanceller:
    """For each batch, `cancel` it, and then `adapt` to it once its echoes are known."""

    def __init__(self, setup: SensingSetup, hardware: HardwareEstimate, keeps_still: bool) -> None:
        """With `keeps_still`, still echoes are targets, so that no background is subtracted."""
        capabilities, frame = setup.capabilities, setup.frame
        self._setup, self._hardware, self._keeps_still = setup, hardware, keeps_still
        self._slots = frame.slot_of_symbol
        self._usable = np.arange(frame.symbols) % frame.dwell >= capabilities.settle
        self._slot_means = np.eye(frame.slots)[self._slots] * self._usable[:, None]
        """(symbol, slot). The weights of a mean over each slot's usable symbols."""
        self._slot_means /= self._slot_means.sum(0)
        self._distortion = None
        if capabilities.tolerances.nonlinear:
            chains, noise_w = capabilities.rx.chains, capabilities.chain_noise_w
            self._distortion = Distortion(frame, self._usable, chains, noise_w)
        self._tables: dict[int, _Table] = {}
        self._pass: _Pass | None = None

    def cancel(
        self, blocks: Sequence[Block], beams: Beams, predictions: Sequence[TrackState], ue: Ue | None
    ) -> Cancelled:
        times_s = np.array([block.time_s for block in blocks])
        samples = np.array([block.samples for block in blocks], complex)
        sent = np.array([block.symbols for block in blocks])
        table = self._tables.pop(beams.id, None) or self._open(beams, samples[0], sent[0], predictions, ue)
        self._tables = dict([*self._tables.items(), (beams.id, table)][-_TABLES_KEPT:])
        array, background, frame = table.array, table.background, self._setup.frame

        offsets: Complex | float = 0.0
        if self._distortion is not None:
            sent, offsets = self._distortion.follow(samples, sent, power(array.radiated)[self._slots])
        modelled: Complex = table.leak[self._slots].T * sent[:, None] + offsets
        rate_hz = self._setup.capabilities.sample_rate_hz
        matched = Snapshots.match(array, frame, rate_hz, samples - modelled, sent * self._usable)

        # A UE at rest is part of the background, where there is one.
        sources = [*predictions, *([ue.state] if ue and (background is None or ue.echo_moves) else [])]
        expected, echo_power = None, 0.0
        if sources:
            prior = Prior.of(array.radio, sources, len(predictions), times_s)
            sizes = np.array([source.reflectivity for source in sources])
            envelope = array.envelope(prior.states[..., :3])
            expected = ExpectedEchoes(array, matched, prior, len(predictions), sizes, envelope)
        snapshots, settled = matched, background is None or background.settled
        unknown = np.zeros((len(blocks), 0, matched.flat.shape[1]), complex)
        if background is not None:
            if expected is not None:
                echo_power = float(power(sizes[:, None, None] * envelope[0, :, 0]).sum(0).max())
            # Beside a strong echo the model's own flaws are the noise. Believing less of them than there
            # is would let a slow target's slope be explained by an absurdly large still echo.
            noise = 1 + _MODEL_NOISE * echo_power * frame.dwell / array.combiner.shape[-1]
            snapshots = matched.less(background.echo).noisier(noise)
            unknown = background.predict(snapshots, float(times_s.mean()))
            expected = expected and replace(expected, snapshots=snapshots)
        self._pass = _Pass(table, samples, modelled, sent, matched, echo_power)
        ue_state = None if ue is None else ue.state
        return Cancelled(blocks, times_s, array, snapshots, ue_state, expected, unknown, settled)

    def adapt(self, cancelled: Cancelled, estimate: Estimate, predictions: Sequence[TrackState]) -> Residual:
        """Learn the background from the batch, sparing its moving echoes, and say what is left."""
        assert self._pass is not None
        done, table, usable = self._pass, self._pass.table, self._usable
        left, leak, snapshots = done.samples - done.modelled, table.leak, done.matched
        inertias: Sequence[Complex | None] = [None] * len(left)
        if (background := table.background) is not None:
            background.update(cancelled.snapshots, _moving(cancelled, estimate, predictions))
            if any(fix.track == 0 for fix in estimate.fixes):
                # It has taken in the newcomer's echo.
                background.restart()
            still = (table.restorer @ background.echo[..., None])[..., 0]
            leak, left = leak + still, left - still[self._slots].T * done.sent[:, None]
            snapshots, inertias = snapshots.less(background.echo), _inertias(table, background, len(left))
        cancellations = [
            Cancellation(left[index], done.modelled[index], done.sent[index], self._slots, usable, inertia)
            for index, inertia in enumerate(inertias)
        ]

        if estimate.echoes is not None:
            echoes = estimate.echoes / cancelled.snapshots.gains[..., None]
            echoes = np.einsum("krq,bckq->brck", table.restorer, echoes).reshape(*left.shape[:2], -1)
            left = left - np.repeat(echoes, self._setup.frame.dwell, axis=-1) * done.sent[:, None]
        leak_w = float(power(leak).max())
        if background is not None:
            # Just after a target has turned, the background can be far off. No SI exceeds all that was heard.
            leak_w = min(leak_w, float((power(done.samples.swapaxes(1, 2)).mean(0) @ self._slot_means).max()))
        # A slow target's echo, at up to twice its predicted amplitude, can pass for SI.
        noise_w = self._hardware.noise_w(cancelled.blocks[0].beams) / left.shape[1]
        power_w = power(left * usable).sum(-1) / usable.sum()
        return Residual(cancellations, power_w, leak_w, 4 * done.echo_power * noise_w, snapshots)

    def _open(
        self, beams: Beams, samples: Complex, symbols: Complex, tracks: Sequence[TrackState], ue: Ue | None
    ) -> _Table:
        hardware, radio = self._hardware, self._hardware.radio
        radiated = radio.tx.panel.radiate(beams.tx, beams.precoder)
        leak = radio.rx.panel.combine(beams.rx, incident(hardware.coupling, radiated))
        left, digital = samples - leak[self._slots].T * symbols, None
        if radio.rx.panel.architecture == "fda":
            points_m = [state.position_m for state in (*tracks, *([ue.state] if ue else []))]
            digital = digital_beams(radio, np.reshape(points_m, (-1, 3)), left)
        errors = hardware.uncertainty
        array = VirtualArray.of(radio, beams, digital, errors.tx_variance, errors.rx_variance)
        table = _Table(array, leak, np.linalg.pinv(array.reducer), None)
        if self._keeps_still:
            return table
        exposure = float((power(radiated) * power(array.combiner).sum(1)).mean()) / array.reducer.shape[1]
        reach = float((power(radiated) * power(beams.rx).sum(1)).mean())
        if reach > 0:
            hardware.learn_si_error(self._unmodelled_w(table, left, symbols, tracks) / reach)
        return replace(table, background=Background(array.reducer.shape[:2], hardware.si_drift * exposure))

    def _unmodelled_w(
        self, table: _Table, left: Complex, symbols: Complex, tracks: Sequence[TrackState]
    ) -> float:
        """The power in `left` that is surely neither noise, a DC offset nor a known target's echo."""
        still = (left * symbols.conj()) @ self._slot_means / (np.abs(symbols) ** 2 @ self._slot_means + 1e-30)
        still_w, averaged = float(power(still.T).mean()), self._usable.sum() / self._setup.frame.slots
        # Counted as SI, these would turn the power down, and so loom larger still.
        still_w -= (float(power(left[:, self._usable].T).mean()) - still_w) / (averaged - 1 + 1e-9)
        amplitude = max(still_w, 0) ** 0.5
        for track in tracks:
            echo = (table.restorer @ table.array.envelope(track.position_m)[0, ..., None])[..., 0]
            amplitude -= track.reflectivity * float(power(echo).mean()) ** 0.5
        return float(max(amplitude, 0) ** 2)


def _moving(cancelled: Cancelled, estimate: Estimate, predictions: Sequence[TrackState]) -> Complex:
    """The moving echoes as interference: as predicted, but at the measured shift where that has jumped."""
    if (expected := cancelled.expected) is None:
        return cancelled.background[:, :0]
    predicted = expected.prior.states[:, : expected.targets, 3]
    measured, ids = predicted.copy(), [state.id for state in predictions]
    for fix in estimate.fixes:
        if fix.track and fix.joint_covariance is not None:
            measured[np.searchsorted(cancelled.times_s, fix.time_s), ids.index(fix.track)] = fix.doppler_rad_s
    variances = expected.prior.covariance[: expected.targets, 3, 3]
    jumped = (measured - predicted) ** 2 > _JUMP_DEVIATIONS**2 * variances
    if jumped.any():
        expected = expected.at_dopplers(np.where(jumped, measured, predicted))
    return stacked(expected.interference)


def _inertias(table: _Table, background: Background, blocks: int) -> list[Complex]:
    """The background's inertia over the hardware's chains. It is updated once for a whole batch."""
    slots, _, chains = table.restorer.shape
    taken = (np.eye(slots * chains) - background.inertia).reshape(slots, chains, slots, chains)
    learnt = table.restorer[:, None] @ taken.swapaxes(1, 2) @ table.array.reducer
    unchanged = np.eye(table.leak.size, dtype=complex)
    return [unchanged - learnt.swapaxes(1, 2).reshape(unchanged.shape), *[unchanged] * (blocks - 1)]
