"""A kit with physics of its own: planar panels that differ, one chain a side, and a list of beams."""

import numpy as np

import hwif
from tests.hwif.drivers.rig import Bench

C, CARRIER_HZ, NOISE_W = 299_792_458.0, 60e9, 10**-10.4
WAVELENGTH_M = C / CARRIER_HZ


def panel(columns, rows, x_m, tapered=False, azimuths=16, elevations=4):
    """With `azimuths` = 0 it has phase shifters instead of beams."""
    across, up = (part.ravel() for part in np.mgrid[:columns, :rows])
    offsets = np.c_[across - across.mean(), 0 * up, up - up.mean()] * WAVELENGTH_M / 2
    u, w = (
        p.ravel() for p in np.meshgrid(np.linspace(-0.8, 0.8, azimuths), np.linspace(-0.3, 0.3, elevations))
    )
    beams = np.exp(-2j * np.pi / WAVELENGTH_M * np.c_[u, 0 * u, w] @ offsets.T)
    if tapered:
        beams = beams * np.hamming(columns + 2)[1:-1][across] / 8
    return hwif.Panel(offsets + np.array([x_m, 0, 0]), 1, codebook=beams[..., None] if azimuths else None)


def capabilities(tx=None, rx=None, **changes):
    fixed = {
        "clocks": ("lockstep",),
        "radiates": False,
        "max_subcarriers": 128,
        "max_bandwidth_hz": 1e9,
        "tolerances": hwif.Tolerances(chain_variance=2.0),
    }
    tx, rx = tx or panel(8, 8, -0.08), rx or panel(8, 4, 0.08, azimuths=8, elevations=8)
    return hwif.Capabilities("kit", CARRIER_HZ, 30e3, tx, rx, 0.1, NOISE_W, **fixed | changes)


class Kit(Bench):
    """The guide's bookkeeping around other hardware. It has no UE, and every start locks at a new phase.

    `echoes` are (place in m, RCS in m²). `orders` maps a side to the beam that each index really loads.
    `si_error` is the variance of an error of H_SI that has random phases.
    """

    def __init__(self, echoes=(), orders=None, si_error=0.0, seed=0, **declared):
        self.declared, self.echoes, self.orders = capabilities(**declared), echoes, orders or {}
        self.rng = np.random.default_rng(seed)
        tx, rx = self.declared.tx.positions_m, self.declared.rx.positions_m
        self.ways_m = np.linalg.norm(rx[:, None] - tx, axis=-1)
        self.errors = 1 + self.rng.normal(0, (si_error / 2) ** 0.5, (*self.ways_m.shape, 2)) @ [1, 1j]
        self.most_si_w = self.most_power_w = 0.0
        self.stop()

    def start(self, frame, clock):
        first = super().start(frame, clock)
        tones = np.arange(frame.subcarriers) - (frame.subcarriers - 1) / 2
        waves = 2 * np.pi * (CARRIER_HZ + tones * frame.spacing_hz) / C

        def leg(distance_m):
            phase = np.multiply.outer(waves, distance_m)
            return np.exp(-1j * phase) / (2 * phase)

        self.si = self.channel = leg(self.ways_m) * self.errors
        for place_m, rcs_m2 in self.echoes:
            out, back = (
                leg(np.linalg.norm(side.positions_m - place_m, axis=-1))
                for side in (self.declared.tx, self.declared.rx)
            )
            beta = np.sqrt(4 * np.pi * rcs_m2) / WAVELENGTH_M
            self.channel = self.channel + beta * back[:, :, None] * out[:, None]
        self.lock, self.loaded = np.exp(2j * np.pi * self.rng.random()), None
        return first

    def applied(self, side, gains):
        own = getattr(self.declared, side)
        if own.codebook is None:
            return gains
        indices = own.beam_indices(gains)
        return own.codebook[self.orders[side][indices] if side in self.orders else indices]

    def load(self, beams):
        sent = self.applied("tx", beams.tx)[..., 0] * beams.precoder
        hearing = self.applied("rx", beams.rx)[..., 0]
        si, self.gains = (((h @ sent.T) * hearing.T).sum(1).T for h in (self.si, self.channel))
        self.most_si_w = max(self.most_si_w, (abs(si) ** 2).mean(-1).max())
        self.most_power_w = max(self.most_power_w, (abs(sent) ** 2).sum(-1).max())
        self.loaded = beams

    def block(self):
        sequence, self.next, frame = self.next, self.next + 1, self.frame
        while self.waiting and self.waiting[0][0] <= sequence:
            self.beams = self.waiting.pop(0)[1]
        shape = frame.symbols, frame.subcarriers
        samples = self.rng.normal(0, (NOISE_W / 2) ** 0.5, (*shape, 2)).view(complex)[..., 0]
        symbols = np.zeros(shape)
        if self.tx_on and self.beams is not None:
            if self.loaded is not self.beams:
                self.load(self.beams)
            symbols = (1j ** np.arange(4))[self.rng.integers(4, size=shape)]
            samples += self.lock * self.gains[frame.slot_of_symbol] * symbols
        samples, symbols = (a.astype(np.complex64).reshape(-1, *frame.tone_axis) for a in (samples, symbols))
        middle_s = sequence / frame.blocks_per_s + frame.symbols / self.declared.sample_rate_hz / 2
        return hwif.Block(sequence, middle_s, samples[None], symbols, self.beams)
