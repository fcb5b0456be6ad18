"""What the controller knows of the hardware, and how well: from the data sheet, a calibration and the UE."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hwif import Beams, Block, Capabilities
from hwif.arrays import Complex, Real
from twin.design import Uncertainty
from twin.physics import Band, Radio
from twin.physics.chains import match_channels
from twin.physics.coupling import BandCoupling, prepared
from twin.physics.link import power
from twin.sensing.alignment import Alignment
from twin.sensing.calibration import Calibration
from twin.sensing.chain_delay import ChainDelay

# The UE's reports are averaged over this long, and the model is renewed from them this often.
_MEMORY_S, _REFRESH_S = 3.0, 0.05
# The SI's error is the median over this many tables. Above twice the stated error, it gets a margin.
_TABLES, _SURPRISE, _MARGIN = 7, 2.0, 1.5
# What no calibration removes, such as slots that compress differently.
_FLOOR = 5e-5
# A calibration bears a model out if they differ by no more than this many times its own variance.
_BORNE_OUT = 2.0
# The SI's amplitude gets this margin for the error of the chains' gains. It is renewed once half is used.
_CHAIN_MARGIN = 1.04


class HardwareEstimate:
    def __init__(
        self,
        capabilities: Capabilities,
        si_estimate: Complex | None,
        calibration: Calibration | None = None,
        band: Band | None = None,
    ) -> None:
        self._nominal = self.radio = Radio.of(capabilities).with_band(band := band or Band())
        si_channel = self.radio.si_channel() if si_estimate is None else si_estimate
        self.tolerances = sheet = capabilities.tolerances
        entry_w = float(np.vdot(si_channel, si_channel).real) / si_channel.size
        self.si_drift = entry_w * sheet.si_drift_variance * sheet.si_drift_per_s**2
        """How fast an entry of H_SI drifts: its change a second, squared."""
        element = sheet.element_variance
        self.uncertainty = Uncertainty(element, element, element, entry_w * sheet.si_variance)
        self.exact = not (element or sheet.si_variance or sheet.nonlinear or sheet.clutter)
        """Whether the model accounts for every still echo but the targets' and the UE's."""
        if calibration is not None:
            calibration.check(capabilities)
        unaligned = sheet.chain_variance or (calibration and calibration.tx_chain_gains is not None)
        self.alignment = Alignment(capabilities, calibration, band.wide) if unaligned else None
        """Where the chains' gains change at every lock of the oscillators, and so have to be learnt."""
        # No measurement improves on an exact estimate, nor on free space once it has borne that out.
        known = si_estimate is not None
        if unaligned and self.exact and calibration is not None and calibration.si_channel is not None:
            left_w = match_channels(capabilities.tx, capabilities.rx, calibration.si_channel, si_channel)[2]
            known = left_w <= _BORNE_OUT * calibration.si_variance
        if calibration is not None and calibration.si_channel is not None and not (known and self.exact):
            self.exact = False
            si_channel = calibration.si_channel
            entry = calibration.si_variance + 2 * entry_w * sheet.si_drift_variance
            self.uncertainty = replace(self.uncertainty, si_element_variance=0.0, si_entry_variance=entry)
        if calibration is not None and calibration.tx_gains is not None and not self.exact:
            self.radio = self.radio.with_element_gains(calibration.tx_gains, calibration.rx_gains)
            left = calibration.gain_variance + _FLOOR
            self.uncertainty = replace(self.uncertainty, tx_variance=left, rx_variance=left)
        self.coupling = prepared(si_channel).across(self.radio)
        self._loudest = 1.0, self.coupling
        self.ripple_variance = sheet.ripple_variance * band.wide
        self.measured_responses: Complex = np.ones((1, band.subcarriers), complex)
        """(rx_chain or 1, tone). The chains' delay and ripple, as far as they were calibrated."""
        self.chain_delay: ChainDelay | None = None
        """Where the delay is unknown, and so has to be learnt."""
        if band.wide and (sheet.chain_delay_s or sheet.ripple_variance):
            self._allow_for_the_chains(calibration)
        self._stated_entry = self.uncertainty.si_entry_variance
        self._seen_entries = deque([0.0] * _TABLES, _TABLES)
        gains = self.radio.tx.element_gains
        self._given = np.ones(capabilities.tx.elements, complex) if gains is None else gains
        self._given_variance = self.uncertainty.tx_variance
        self._gains, self._weight = self._given, 0.0
        self._learnt_s = self._refreshed_s = -np.inf

    def _allow_for_the_chains(self, calibration: Calibration | None) -> None:
        sheet, band, self.exact = self.tolerances, self.radio.band, False
        # One chain's ripple undoes a null as its elements' errors would.
        errors = self.uncertainty.si_element_variance + sheet.ripple_variance
        self.uncertainty = replace(self.uncertainty, si_element_variance=errors)
        if calibration is not None and (measured := calibration.responses_at(band.offsets_hz)) is not None:
            self.measured_responses = measured
        elif sheet.chain_delay_s:
            self.chain_delay = ChainDelay(band, self.coupling.delay_s, sheet.chain_delay_s)

    @property
    def referenced(self) -> bool:
        return self.chain_delay is None or self.chain_delay.delay_s is not None

    @property
    def chain_responses(self) -> Complex:
        """(rx_chain or 1, tone). What the chains multiply each tone by, as far as that is known."""
        responses = self.measured_responses
        if self.chain_delay is not None and self.chain_delay.delay_s is not None:
            responses = self.radio.band.delayed(self.chain_delay.delay_s)[None]
        return responses if self.alignment is None else responses * self.alignment.rx_gains[:, None]

    @property
    def si_gate(self) -> Complex:
        """(tone,). Weights whose sum keeps the SI and, by Hann's window, none of the room's echoes."""
        window = np.hanning(self.radio.band.subcarriers + 2)[1:-1]
        return np.asarray(window / window.sum() * self.radio.band.delayed(self.coupling.delay_s).conj())

    def leak(self, beams: Beams) -> Complex:
        """(rx_chain, slot, tone). The modelled SI, before the RX chains."""
        radio, coupling = self.radio, self.coupling
        radiated = radio.tx.panel.radiate(beams.tx, beams.precoder)
        at_nodes = radio.rx.panel.combine(beams.rx, coupling.incident(radiated))
        return np.asarray(at_nodes.T @ coupling.nodes.interpolation.T * radio.band.delayed(coupling.delay_s))

    def for_limits(self) -> tuple[BandCoupling, Uncertainty]:
        """H_SI and the errors as the converter behind the loudest RX chain sees them."""
        if self.alignment is None:
            return self.coupling, self.uncertainty
        gain = max(1.0, float(np.abs(self.alignment.rx_gains).max())) * _CHAIN_MARGIN
        if abs(np.log(gain / self._loudest[0])) > np.log(_CHAIN_MARGIN) / 2:
            self._loudest = gain, prepared(gain * self.coupling.carrier.matrix).across(self.radio)
        gain, coupling = self._loudest
        return coupling, replace(
            self.uncertainty, si_entry_variance=gain**2 * self.uncertainty.si_entry_variance
        )

    def noise_w(self, beams: Beams | None) -> float:
        """Over all RX chains."""
        gathered = 0.0 if beams is None else float(power(beams.rx).sum(1).mean())
        return self.radio.chain_noise_w * self.radio.rx.panel.chains + self.radio.antenna_noise_w * gathered

    def learn_tx_gains(self, blocks: Sequence[Block], ue_m: Real, time_s: float) -> None:
        """The UE measures its channel through the TX elements, so its reports calibrate them."""
        reports = [block.ue for block in blocks if block.ue is not None and block.ue.channel is not None]
        if not (reports and self.tolerances.element_variance):
            return
        ratios = np.array([report.channel for report in reports]) / self._nominal.tx.steering(ue_m)
        # The way's length is known to millimetres, not to a fraction of a wavelength. The reference is
        # fixed, since against the noisy estimate itself the scale would creep.
        common = ratios @ self._given.conj() / power(self._given)
        if not (np.isfinite(common).all() and common.all()):
            return
        measured = (ratios / common[:, None]).mean(0)
        height_m = self._nominal.tx.panel.positions_m[:, 2] - self._nominal.tx.centre_m[2]
        # An error in the UE's place tilts the phases, which is worse than noise of the same size.
        turn = 2 * np.pi / self.radio.wavelength_m * reports[-1].position_error_m / np.linalg.norm(ue_m)
        tilt = float(np.std(height_m) * turn)
        variance = reports[-1].channel_error + 4 * tilt**2 + _FLOOR
        weight = len(reports) / variance
        self._weight = self._weight * np.exp(min(self._learnt_s - time_s, 0) / _MEMORY_S) + weight
        self._gains = self._gains + (measured - self._gains) * (weight / self._weight)
        self._learnt_s = time_s
        if time_s - self._refreshed_s < _REFRESH_S:
            return
        self._refreshed_s = time_s
        alive = np.abs(self._given) > np.abs(self._given).mean() / 2
        change = self._gains / np.median(np.abs(self._gains[alive] / self._given[alive])) - self._given
        # All elements share that tilt, so in its direction the reports are worth far less.
        slope = 1j * self._given * height_m
        slope /= np.sqrt(power(slope)) + 1e-300
        tilted = slope * np.vdot(slope, change).real
        # What was given counts only as far as the reports bear it out: elements may have failed since.
        apart = float(np.mean(np.abs(change - tilted) ** 2))
        given = 1 / max(self._given_variance, apart - 1 / self._weight)
        tilt_weight = self._weight * variance / (variance + 2 * len(change) * tilt**2)
        gains = self._given + (change - tilted) * (self._weight / (given + self._weight))
        gains += tilted * (tilt_weight / (given + tilt_weight))
        self.radio = self.radio.with_element_gains(gains, self.radio.rx.element_gains)
        self.uncertainty = replace(self.uncertainty, tx_variance=1 / (given + self._weight) + _FLOOR)

    def learn_si_error(self, entry_variance: float) -> None:
        """Widen the SI margin when new tables' unmodelled SI shows the stated error to be too small."""
        self._seen_entries.append(entry_variance)
        # An echo that one table happens to light is no error of the SI.
        seen = float(np.median(self._seen_entries))
        entry = _MARGIN * seen if seen > _SURPRISE * self._stated_entry else self._stated_entry
        if self._stated_entry:
            self.uncertainty = replace(self.uncertainty, si_entry_variance=entry)
