"""A bench whose SDR and air are simulated in the time domain, with physics of its own.

It knows nothing of the driver's waveforms: samples pass a TX filter, the beams that the sequencer has at that
sample, the paths between the elements, and an RX filter.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from tests.hwif.drivers.gnuradio.bench import Bench, example
from twin.node import NodeSection
from twin.node.modulation import gaussian

C = 299_792_458
# The filters' taps on either side, and what a row keeps of its neighbours for the air's own convolution.
HALF, OVERLAP = 32, 64
NODES = np.cos(np.pi * (np.arange(5) + 0.5) / 5)


def lowpass(delay, passband):
    """Half of its gain is left at the edge of `passband`, a share of the sample rate. It droops by 0.5 dB."""
    lags = np.arange(-HALF, HALF + 1) - delay
    window = np.i0(8 * np.sqrt((1 - (lags / HALF) ** 2).clip(0))) / np.i0(8)
    taps = passband * np.sinc(passband * lags) * window
    return np.convolve(taps, [0.015, 0.97, 0.015], "same").astype(np.float32)


def node_of(name, **keys):
    declared = example(name)
    rate_hz = declared.get(
        "symbol_rate_hz", declared["sample_rate_hz"] / declared.get("samples_per_symbol", 1)
    )
    noise_dbm = declared["chain_noise_dbm"]
    return NodeSection(bandwidth_hz=rate_hz, chain_noise_dbm=noise_dbm, absorption_db_per_km=0, **keys)


class Sdr(Bench):
    """`delay` is whole samples, and `fractions` are the TX and the RX filter's. None is no filter."""

    def __init__(self, name, node, scene, *, delay, fractions, passband=0.9, seed=0, aligned=True, **keys):
        declared = example(name)
        self.example, self.step = name, declared.get("samples_per_symbol", 1)
        self.rate_hz, self.settle = declared["sample_rate_hz"], declared["scpi"]["settle"]
        self.noise_gain = self.rate_hz / declared.get("max_bandwidth_hz", node.bandwidth_hz)
        self.filters = [None if part is None else lowpass(part, passband) for part in fractions]
        self.bodies, self.reflector_m = (scene.ue, *scene.targets), None
        rng = np.random.default_rng([seed, 1])
        errors = 10 ** (rng.normal(size=(2, 2)) / 20) * np.exp(2j * np.pi * rng.random((2, 2)))
        self.chain_gains = np.ones((2, 2)) if aligned else errors
        """(side, chain). The settings do not know them."""
        self.radio = node.radio()
        self._wide = self.rate_hz > 1e8
        # A block's precursors start this early, so they are part of the delay.
        self._ahead = -(-2 * HALF // self.step) * self.step
        self._tail, self._table = np.zeros((2 * self._ahead, 2), np.complex64), None
        self._offsets_hz = NODES * self.rate_hz / 2 if self._wide else np.zeros(1)
        self._bins_hz = fft.fftfreq(self.step + 2 * OVERLAP, 1 / self.rate_hz) if self._wide else np.zeros(1)
        basis = np.polynomial.chebyshev.chebvander
        self._spread = basis(2 * self._bins_hz / self.rate_hz, 4) @ np.linalg.inv(basis(NODES, 4))
        tx_m, rx_m = self.radio.tx.panel.positions_m, self.radio.rx.panel.positions_m
        ways_m = np.linalg.norm(rx_m[:, None] - tx_m, axis=-1)
        self._si = self._leg(ways_m, ways_m.mean()), ways_m.mean()
        super().__init__(node, scene, delay=delay - self._ahead, seed=seed, **keys)

    def noise(self, count):
        size = np.sqrt(self.radio.chain_noise_w * self.noise_gain)
        return gaussian(self._rng, count, 2, single=True) * np.float32(size)

    def _leg(self, ways_m, about_m):
        """(frequency, ...), without the phase that `about_m` has away from the carrier."""
        offsets_hz = self._offsets_hz.reshape(-1, *[1] * ways_m.ndim)
        carrier_hz = C / self.radio.wavelength_m
        turns = (carrier_hz * ways_m + offsets_hz * (ways_m - about_m)) / C
        return C / (carrier_hz + offsets_hz) / (4 * np.pi * ways_m) * np.exp(-2j * np.pi * turns)

    def _on_bins(self, channel, way_m):
        """(slot, rx_chain, tx_chain, bin) from (frequency, slot, rx_chain, tx_chain)."""
        channel = np.moveaxis(channel, 0, -1)
        if self._wide:
            channel = channel @ self._spread.T * np.exp(-2j * np.pi * self._bins_hz * way_m / C)
        return channel.astype(np.complex64)

    def _way_m(self, points_m):
        return [np.linalg.norm(points_m - side.centre_m, axis=-1) for side in (self.radio.tx, self.radio.rx)]

    def _echo(self, point_m, rcs_dbsm):
        out, back = (
            self._leg(np.linalg.norm(side.panel.positions_m - point_m, axis=1), about_m)
            for side, about_m in zip((self.radio.tx, self.radio.rx), self._way_m(point_m), strict=True)
        )
        size = np.sqrt(4 * np.pi * 10 ** (rcs_dbsm / 10)) / self.radio.wavelength_m
        channel = (back @ self._rx)[..., None] * (out @ self._tx)[..., None, :] * size
        return self._on_bins(channel.swapaxes(0, 1), sum(self._way_m(point_m)))

    def _load(self, table, count):
        self._tx, self._rx = (
            panel.gains(np.reshape([table[side, slot] for slot in range(count)], (count, panel.elements, -1)))
            * gains
            for side, panel, gains in zip(
                ("TX", "RX"), (self.radio.tx.panel, self.radio.rx.panel), self.chain_gains, strict=True
            )
        )
        flat = self._tx.swapaxes(0, 1).reshape(self._tx.shape[1], -1)
        waves = (self._si[0] @ flat).reshape(len(self._offsets_hz), -1, count, 2).swapaxes(1, 2)
        self._leak, self._table = self._on_bins(self._rx.swapaxes(1, 2) @ waves, self._si[1]), table

    def _channel(self, slots, times_s):
        """(row, rx_chain, tx_chain, bin). A moving echo's phase is exact, and the rest linear in time."""
        still, moving = self._leak, 0
        if self.reflector_m is not None:
            still = still + self._echo(np.array(self.reflector_m), 10)
        for body in self.bodies:
            path_m = body.motion.at(times_s)
            if (path_m == path_m[0]).all():
                still = still + self._echo(path_m[0], body.rcs_dbsm)
                continue
            turn = np.exp(-2j * np.pi * sum(self._way_m(path_m)) / self.radio.wavelength_m)
            share = np.linspace(0, 1, len(times_s))
            for end, weights in ((0, 1 - share), (-1, share)):
                weights = (weights * turn / turn[end]).astype(np.complex64)[:, None, None, None]
                moving = moving + self._echo(path_m[end], body.rcs_dbsm)[slots] * weights
        return still[slots] + moving

    def _filtered(self, side, samples):
        taps = self.filters[side]
        return samples if taps is None else signal.oaconvolve(samples, taps[None], "same", axes=1)

    def _propagate(self, drive):
        (count, dwell, _), ahead = self.controller.frame, self._ahead
        start, table, rf_on = self.controller.play()
        assert max(np.abs(drive.real).max(), np.abs(drive.imag).max()) <= 1
        heard = np.vstack([self.noise(len(drive)), np.zeros_like(self._tail)])
        heard[: 2 * ahead] += self._tail
        if rf_on and drive.any():
            if table is not self._table:
                self._load(table, count)
            length = -(-(np.flatnonzero(drive.ravel())[-1] // 2 + 1) // self.step) * self.step
            sent = (drive[:length] * self.tx_scale.astype(np.complex64)).T
            sent = self._filtered(0, np.pad(sent, ((0, 0), (ahead, ahead))))
            places = np.arange(-ahead, length + ahead, self.step if self._wide else 1)
            times_s = (start + places + (self.step if self._wide else 1) / 2) / self.step
            channel = self._channel(places // dwell % count, times_s / self.node.bandwidth_hz)
            if self._wide:
                rows = np.pad(sent, ((0, 0), (OVERLAP, OVERLAP)))
                rows = fft.fft(sliding_window_view(rows, self.step + 2 * OVERLAP, axis=1)[:, :: self.step])
                back = fft.ifft((channel * rows.swapaxes(0, 1)[:, None]).sum(2))[..., OVERLAP:-OVERLAP]
                back = back.swapaxes(0, 1).reshape(2, -1)
            else:
                back = np.einsum("nrc,cn->rn", channel[..., 0], sent)
                # Switching spoils the middle of a dwell's first symbol.
                spoilt = (places % dwell == self.step // 2) & (places >= 0) & (places < length)
                back[:, spoilt] *= gaussian(self._rng, spoilt.sum()) if self.settle else 1
            heard[: length + 2 * ahead] += self._filtered(1, back).T
        heard, self._tail = np.split(heard, [len(drive)])
        return heard
