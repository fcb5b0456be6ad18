"""The canceller as a stage: three subtractions in turn, of which the last two adapt."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hwif import Beams, Block
from hwif.arrays import Complex, Real
from twin.physics.link import power
from twin.physics.units import SPEED_OF_LIGHT_M_S
from twin.sensing.alignment import Page
from twin.sensing.cancellation.background import Background
from twin.sensing.cancellation.distortion import Distortion
from twin.sensing.cancellation.iq_image import IqImage
from twin.sensing.cancellation.pages import measured_page
from twin.sensing.delay_doppler import noise_levels, range_gates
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
# A channel's noise is measured to about 3% in one block, and too little of it would raise false alarms.
_NOISE_MARGIN = 1.05
# In a wide band, only what stands within this range of the SI counts as SI. The rest is the room's echo.
_SI_RANGE_M = 0.5
# This many tones are enough to show a fully digital receiver where its echoes come from.
_DIGITAL_TONES = 4


@dataclass(frozen=True, eq=False)
class _Table:
    array: VirtualArray
    leak: Complex
    """(rx_chain, slot, tone). The modelled SI, which is the paper's -Dv."""
    responses: Complex
    """(rx_chain or 1, 1, tone). Of the chains, as they were known when the table first came."""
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
    """On every tone."""


@dataclass(frozen=True, eq=False)
class _Pass:
    """What `adapt` needs of the batch that `cancel` was last given."""

    table: _Table
    samples: Complex
    """(block, rx_chain, symbol, tone), like the next two."""
    modelled: Complex
    left: Complex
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
        # Behind an FFT, of which only a comb is handed over, compression is noise and is measured as such.
        if capabilities.tolerances.nonlinear and frame.subcarriers == 1:
            chains, noise_w = capabilities.rx.chains, capabilities.chain_noise_w
            self._distortion = Distortion(frame, self._usable, chains, noise_w)
        self._image = IqImage() if capabilities.tolerances.nonlinear and frame.subcarriers > 1 else None
        # A wide block is large, and came in single precision. A narrow one costs nothing in double.
        self._precision: type[np.complexfloating] = np.complex64 if frame.subcarriers > 1 else np.complex128
        band, cells = setup.radio.band, 2 * _SI_RANGE_M / SPEED_OF_LIGHT_M_S * setup.radio.band.width_hz
        delays_s = hardware.coupling.delay_s + np.arange(-1, cells) / (band.width_hz or 1)
        self._si_gates = range_gates(band, delays_s, orders=2)
        self._tables: dict[int, _Table] = {}
        self._pass: _Pass | None = None

    def cancel(
        self, blocks: Sequence[Block], beams: Beams, predictions: Sequence[TrackState], ue: Ue | None
    ) -> Cancelled:
        times_s, frame = np.array([block.time_s for block in blocks]), self._setup.frame
        sent = np.array([block.symbols for block in blocks]).reshape(len(blocks), frame.symbols, -1)
        samples: Complex = np.array([block.samples for block in blocks], self._precision).reshape(
            len(blocks), -1, *sent.shape[1:]
        )
        if self._image is not None:
            if beams.id not in self._tables:
                channel = self._still(samples[0], self._image.sent(sent[0]))[:, self._slots]
                self._image.learn(
                    samples[0][:, self._usable], sent[0][self._usable], channel[:, self._usable]
                )
            sent = self._image.sent(sent)
        table = self._tables.pop(beams.id, None) or self._open(beams, samples[0], sent[0], predictions, ue)
        self._tables = dict([*self._tables.items(), (beams.id, table)][-_TABLES_KEPT:])
        background, radio = table.background, table.array.radio

        if self._distortion is None:
            modelled = table.leak[:, self._slots] * sent[:, None]
        else:
            drive_w = power(table.array.radiated)[self._slots]
            distorted, offsets = self._distortion.follow(samples[..., 0], sent[..., 0], drive_w)
            sent = distorted[..., None]
            modelled = table.leak[:, self._slots] * sent[:, None] + offsets[..., None]
        left = samples - modelled
        matched = self._matched(table, left, sent)
        all_tones = matched if background is None else matched.less(_flat(background.echo))

        # A UE at rest is part of the background, where there is one.
        sources = [*predictions, *([ue.state] if ue and (background is None or ue.echo_moves) else [])]
        if self._setup.settings.target_model == "person":
            # No point's echo stands for a body, so the estimator is told what was subtracted instead.
            sources = []
        prior = Prior.of(radio, sources, len(predictions), times_s) if sources else None
        if prior is None or not radio.band.wide:
            gates = range_gates(radio.band, np.zeros(1), orders=1)
        else:
            gates = range_gates(radio.band, radio.delay_s(prior.states[len(blocks) // 2, :, :3]))
        array, snapshots = table.array.gated(gates), all_tones.gated(gates)

        expected, echo_power = None, 0.0
        if prior is not None:
            sizes = np.array([source.reflectivity for source in sources])
            envelope = array.envelope(prior.states[..., :3])
            if background is not None:
                # Beside a strong echo the model's own flaws are the noise. Believing less of them than there
                # is would let a slow target's slope be explained by an absurdly large still echo.
                echo_power = float(power(sizes[:, None, None] * envelope[0, :, 0]).sum(0).max())
                snapshots = snapshots.noisier(
                    1 + _MODEL_NOISE * echo_power * frame.dwell / envelope.shape[-1]
                )
            expected = ExpectedEchoes(array, snapshots, prior, len(predictions), sizes, envelope)
        unknown, settled = np.zeros((len(blocks), 0, snapshots.flat.shape[1]), complex), True
        if background is not None:
            settled = background.settled
            unknown = background.predict(snapshots, gates, float(times_s.mean()))
        self._pass = _Pass(table, samples, modelled, left, sent, matched, echo_power / frame.subcarriers)
        ue_state = None if ue is None else ue.state
        all_tones = all_tones if radio.band.wide else snapshots
        return Cancelled(
            blocks,
            times_s,
            array,
            snapshots,
            ue_state,
            expected,
            unknown,
            settled,
            all_tones,
            None if background is None else background.echo,
        )

    def adapt(self, cancelled: Cancelled, estimate: Estimate, predictions: Sequence[TrackState]) -> Residual:
        """Learn the background from the batch, sparing its moving echoes, and say what is left."""
        assert self._pass is not None
        done, table, usable, frame = self._pass, self._pass.table, self._usable, self._setup.frame
        left, leak, snapshots = done.left, table.leak, done.matched
        inertias: Sequence[Complex | None] = [None] * len(left)
        if (background := table.background) is not None:
            background.update(
                cancelled.snapshots, _moving(cancelled, estimate, predictions), cancelled.all_tones
            )
            if any(fix.track == 0 and fix.detections_m is None for fix in estimate.fixes):
                # It has taken in the newcomer's echo.
                background.restart()
            still = (table.restorer @ background.echo).swapaxes(0, 1)
            leak = leak + self._near_the_si(still) * table.responses
            left = left - (still * table.responses).astype(left.dtype)[:, self._slots] * done.sent[:, None]
            snapshots, inertias = (
                snapshots.less(_flat(background.echo)),
                _inertias(table, background, len(left)),
            )
        framed = (
            part.reshape(*part.shape[:-1], *frame.tone_axis) for part in (left, done.modelled, done.sent)
        )
        cancellations = [
            Cancellation(samples, modelled, sent, self._slots, usable, inertia)
            for samples, modelled, sent, inertia in zip(*framed, inertias, strict=True)
        ]

        if estimate.echoes is not None:
            left = left - self._as_samples(table, cancelled, estimate.echoes) * done.sent[:, None]
        leak_w = float(_mean_power(leak).max())
        if background is not None:
            # Just after a target has turned, the background can be far off. No SI exceeds all that was heard.
            leak_w = min(leak_w, float((_mean_power(done.samples).mean(0) @ self._slot_means).max()))
        # A slow target's echo, at up to twice its predicted amplitude, can pass for SI.
        noise_w = self._hardware.noise_w(cancelled.blocks[0].beams) / left.shape[1]
        power_w = _mean_power(left)[:, usable].mean(-1)
        return Residual(cancellations, power_w, leak_w, 4 * done.echo_power * noise_w, snapshots)

    def page(self, block: Block) -> Page:
        """What a block under one of the alignment's tables heard of the SI."""
        assert block.beams is not None
        symbols = block.symbols.reshape(len(block.symbols), -1).astype(complex)
        still = self._still(block.samples.reshape(-1, *symbols.shape), symbols)
        return measured_page(
            self._hardware, block.beams, still, self._usable.sum() // self._setup.frame.slots
        )

    def forget(self) -> None:
        """Drop all that was learnt under each table, as when the chains' gains have changed."""
        self._tables = {}

    def uncancelled(self) -> Callable[[], Snapshots]:
        """A way to the last block's snapshots as they would be with no cancellation, for display."""
        assert self._pass is not None
        return partial(self._matched, self._pass.table, self._pass.samples[-1:], self._pass.sent[-1:])

    def _matched(self, table: _Table, samples: Complex, sent: Complex) -> Snapshots:
        samples = (
            samples if (table.responses == 1).all() else samples * (1 / table.responses).astype(samples.dtype)
        )
        sent = sent if self._usable.all() else sent * self._usable[:, None]
        return Snapshots.match(
            table.array, self._setup.frame, self._setup.capabilities.sample_rate_hz, samples, sent
        )

    def _as_samples(self, table: _Table, cancelled: Cancelled, echoes: Complex) -> Complex:
        """The channel (block, rx_chain, symbol, tone) of echoes in the shape of the snapshots."""
        echoes = (echoes / cancelled.snapshots.gains[..., None]).reshape(
            *echoes.shape[:3], -1, cancelled.array.depth
        )
        echoes = np.moveaxis(table.restorer @ echoes, 3, 1).reshape(
            len(echoes), len(table.leak), -1, echoes.shape[-1]
        )
        if (gates := cancelled.array.gates) is not None:
            echoes = echoes.astype(self._precision) @ (gates.T * table.responses).astype(self._precision)
        elif self._hardware.alignment is not None:
            echoes = echoes * table.responses
        return np.repeat(echoes, self._setup.frame.dwell, axis=2) if self._setup.frame.dwell > 1 else echoes

    def _open(
        self, beams: Beams, samples: Complex, symbols: Complex, tracks: Sequence[TrackState], ue: Ue | None
    ) -> _Table:
        hardware, radio = self._hardware, self._hardware.radio
        radiated, leak = radio.tx.panel.radiate(beams.tx, beams.precoder), hardware.leak(beams)
        rx_gains = np.ones(1) if hardware.alignment is None else hardware.alignment.rx_gains
        if hardware.chain_delay is not None:
            hardware.chain_delay.learn(self._still(samples, symbols) / rx_gains[:, None, None], leak)
        responses = hardware.chain_responses[:, None]
        leak = (leak * responses).astype(self._precision)
        fully_digital = radio.rx.panel.architecture == "fda"
        if fully_digital or not self._keeps_still:
            samples = samples - leak[:, self._slots] * symbols
        digital = None
        if fully_digital:
            points_m = [state.position_m for state in (*tracks, *([ue.state] if ue else []))]
            some = samples[..., :: -(-samples.shape[-1] // _DIGITAL_TONES)].reshape(len(samples), -1)
            if hardware.alignment is not None:
                some = some / rx_gains[:, None]
            digital = digital_beams(radio, np.reshape(points_m, (-1, 3)), some)
        errors = hardware.uncertainty
        array = VirtualArray.of(
            radio, beams, digital, errors.tx_variance, errors.rx_variance, hardware.ripple_variance
        )
        if hardware.alignment is not None:
            # Undoing a weak chain's gain raises its noise. A strong one's may have raised the noise too.
            shares = np.abs(array.reducer) ** 2
            array = array.noisier(shares @ (np.abs(rx_gains) ** -2).clip(1) / shares.sum(-1))
        table = _Table(array, leak, responses, np.linalg.pinv(array.reducer), None)
        if self._keeps_still:
            return table

        if radio.band.wide:
            values = self._matched(table, samples[None], symbols[None]).levelled(radio.band.subcarriers)
            array = array.noisier(
                (_NOISE_MARGIN * noise_levels(values)).clip(1).reshape(array.reducer.shape[:2])
            )
            table = replace(table, array=array, restorer=np.linalg.pinv(array.reducer))
        exposure = float((power(radiated) * power(array.combiner).sum(1)).mean()) / array.reducer.shape[1]
        if reach := float((power(radiated) * power(beams.rx).sum(1)).mean()):
            hardware.learn_si_error(self._unmodelled_w(table, samples, symbols, tracks) / reach)
        shape = (*array.reducer.shape[:2], radio.band.subcarriers)
        return replace(table, background=Background(shape, hardware.si_drift * exposure))

    def _near_the_si(self, channel: Complex) -> Complex:
        """The part of a channel (..., tone) that has about the SI's delay. With one tone that is all."""
        return channel @ self._si_gates.conj() @ self._si_gates.T

    def _still(self, samples: Complex, symbols: Complex) -> Complex:
        """(rx_chain, slot, tone). The channel's mean over one block."""
        means = self._slot_means.T
        return np.asarray(means @ (samples * symbols.conj()) / (means @ np.abs(symbols) ** 2 + 1e-30))

    def _unmodelled_w(
        self, table: _Table, left: Complex, symbols: Complex, tracks: Sequence[TrackState]
    ) -> float:
        """The power in `left` that is surely neither noise, a DC offset nor a known target's echo."""
        still_w = float(_mean_power(self._near_the_si(self._still(left, symbols) / table.responses)).mean())
        # Counted as SI, these would turn the power down, and so loom larger still.
        averaged = (
            self._usable.sum() / self._setup.frame.slots * len(self._si_gates) / self._si_gates.shape[1]
        )
        still_w -= (float(_mean_power(left)[self._usable].mean()) - still_w) / (averaged - 1 + 1e-9)
        amplitude = max(still_w, 0) ** 0.5
        for track in () if table.array.radio.band.wide else tracks:
            echo = table.array.envelope(track.position_m)[0].reshape(*table.array.reducer.shape[:2], -1)
            amplitude -= (
                track.reflectivity * float(_mean_power((table.restorer @ echo).swapaxes(0, 1)).mean()) ** 0.5
            )
        return float(max(amplitude, 0) ** 2)


def _mean_power(values: Complex) -> Real:
    """(..., time) from (..., rx_chain, time, tone): the sum over the chains of the mean over the tones."""
    return np.asarray(np.vecdot(values, values).real.sum(-2) / values.shape[-1])


def _flat(echo: Complex) -> Complex:
    return echo.reshape(len(echo), -1)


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
    unchanged = np.eye(slots * len(table.leak), dtype=complex)
    return [unchanged - learnt.swapaxes(1, 2).reshape(unchanged.shape), *[unchanged] * (blocks - 1)]
