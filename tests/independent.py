"""A wideband front end with physics of its own. It shares no code with `twin`, and knows only `hwif`.

Every response is worked out from the distances at each tone's own wavelength, with no polynomial
fit.
"""

import numpy as np

import hwif

C = 299_792_458.0


def straight(start, velocity):
    return lambda time_s: np.asarray(start) + np.multiply.outer(time_s, velocity)


def columns(side, wavelength, count):
    chain, row = np.divmod(np.arange(2 * count), count)
    return np.c_[side * (0.25 + chain * wavelength / 2), 0 * row, row * wavelength / 5]


class Independent(hwif.FrontEnd):
    """`targets` are functions of time. The SI is free space, and `si_estimate` leaves it to be assumed."""

    def __init__(
        self,
        *targets,
        architecture="fcps",
        elements=128,
        ue=(-1.5, 5, 1),
        delay_s=0,
        seed=0,
        rate_hz=30e3,
        noise_w=10**-10.4,
        **declared,
    ):
        self.targets, self.ue, self.delay_s = targets, np.array(ue, float), delay_s
        self.rate_hz, self.noise_w = rate_hz, noise_w
        self.rng, wavelength = np.random.default_rng(seed), C / 120e9
        along = np.tile(np.arange(elements), 2) * wavelength / 5
        strip = {
            "feed": np.exp(-along * (0.6 + 2j * np.pi * 1.41 / wavelength)),
            "feed_delay_s": along * 1.41 / C,
        }
        tx, rx = (
            hwif.Panel(
                columns(side, wavelength, elements),
                2,
                architecture,
                **(strip if architecture == "pcm" else {}),
            )
            for side in (-1, 1)
        )
        offered = {
            "max_subcarriers": 256,
            "max_bandwidth_hz": 2e9,
            "clocks": ("lockstep",),
            "radiates": False,
        }
        self.declared = hwif.Capabilities(
            "independent", 120e9, rate_hz, tx, rx, 1.0, noise_w, **offered | declared
        )
        phases = np.exp(2j * np.pi * self.rng.random(1 + len(targets)))
        self.betas = phases * np.sqrt(4 * np.pi * 0.01) / wavelength
        self.frame, self.truths = None, []

    def capabilities(self):
        return self.declared

    def start(self, frame, clock):
        hwif.check_frame(self.declared, frame, clock)
        self.frame, self.sequence, self.on, self.beams, self.waiting = frame, 0, False, None, []
        self.offsets = (np.arange(frame.subcarriers) - (frame.subcarriers - 1) / 2) * frame.spacing_hz
        self.waves = 2 * np.pi * (self.declared.carrier_hz + self.offsets) / C
        tx, rx = self.declared.tx.positions_m, self.declared.rx.positions_m
        self.si = self.leg(np.linalg.norm(rx[:, None] - tx, axis=-1)).astype(np.complex64)
        self.downlink = self.leg(np.linalg.norm(tx - self.ue, axis=-1))
        return 0

    def set_beams(self, beams, at_block=0):
        self.require_started()
        hwif.check_beams(self.declared, self.frame, beams)
        at_block = max(at_block, self.sequence)
        self.waiting = [*(entry for entry in self.waiting if entry[0] < at_block), (at_block, beams)]
        return at_block

    def set_tx(self, on):
        self.on = on

    def stop(self):
        self.on, self.frame = False, None

    def require_started(self):
        if self.frame is None:
            raise hwif.RefusedError("It is stopped.")

    def read(self, max_blocks, timeout_s):
        self.require_started()
        self.truths = []
        return [self.block() for _ in range(max_blocks)]

    def read_truth(self):
        return self.truths

    def leg(self, distance):
        """(tone, ...)."""
        phase = np.multiply.outer(self.waves, distance)
        turn = (phase % (2 * np.pi)).astype(np.float32)
        return (np.cos(turn) - 1j * np.sin(turn)) / (2 * phase)

    def load(self, beams):
        tx, rx = self.declared.tx, self.declared.rx
        tx_feed, rx_feed = (
            np.exp(
                -2j
                * np.pi
                * np.outer(self.offsets, np.zeros(p.elements) if p.feed_delay_s is None else p.feed_delay_s)
            )
            for p in (tx, rx)
        )
        self.beams = beams
        self.sending = tx_feed[:, :, None] * tx.radiate(beams.tx, beams.precoder).T
        self.hearing = rx_feed[:, None, :, None] * rx.matrix(beams.rx)
        self.leak = np.einsum("tnk,tknr->rkt", self.si @ self.sending.astype(np.complex64), self.hearing)
        self.resting = self.seen(self.ue) * np.exp(-1j * self.waves * self.way(self.ue))

    def way(self, places):
        centres = (panel.positions_m.mean(0) for panel in (self.declared.tx, self.declared.rx))
        return sum(np.linalg.norm(places - centre, axis=-1) for centre in centres)

    def seen(self, place):
        """(chain, slot, tone), without the phase of the way between the panels' centres."""
        out, back = (
            self.leg(np.linalg.norm(p.positions_m - place, axis=-1))
            for p in (self.declared.tx, self.declared.rx)
        )
        echo = (out[:, None] @ self.sending)[:, 0, :, None] * (back[:, None, None] @ self.hearing)[:, :, 0]
        return echo.T * np.exp(1j * self.waves * self.way(place))

    def block(self):
        frame, rng = self.frame, self.rng
        while self.waiting and self.waiting[0][0] <= self.sequence:
            self.load(self.waiting.pop(0)[1])
        times = self.sequence / frame.blocks_per_s + (np.arange(frame.symbols) + 0.5) / self.rate_hz
        shape, slots = (
            (frame.symbols, frame.subcarriers),
            np.arange(frame.symbols) // frame.dwell % frame.slots,
        )
        samples = rng.standard_normal((self.declared.rx.chains, *shape, 2)).view(complex)[..., 0]
        samples *= np.sqrt(self.noise_w / 2)
        symbols = np.zeros(shape, complex)
        truth = {"targets_m": np.reshape([path(times.mean()) for path in self.targets], (-1, 3))}
        if self.on and self.beams is not None:
            symbols = (1j ** np.arange(4))[rng.integers(4, size=shape)]
            channel = (self.leak + self.betas[0] * self.resting)[:, slots]
            for beta, path in zip(self.betas[1:], self.targets, strict=True):
                # The beams' gain is interpolated between the block's ends. The way is exact at every symbol.
                first, last = (self.seen(path(time))[:, slots] for time in times[[0, -1]])
                gain = first + (last - first) * np.linspace(0, 1, frame.symbols)[:, None]
                channel = channel + beta * gain * np.exp(-1j * np.outer(self.way(path(times)), self.waves))
            samples += channel * symbols * np.exp(-2j * np.pi * self.offsets * self.delay_s)
            heard = (self.downlink[:, None] @ self.sending)[:, 0]
            truth["rate_bps_hz"] = np.array(np.log2(1 + abs(heard) ** 2 / self.noise_w).mean())
            truth["power_w"] = (abs(self.sending) ** 2).sum(1).mean(0)
            truth["si_analog_w"] = (abs(self.leak) ** 2).sum(0).mean(-1)
        self.truths.append(hwif.Truth(self.sequence, truth))
        self.sequence += 1
        report = hwif.UeReport(self.ue + rng.normal(scale=0.01, size=3), 0.01)
        samples, symbols = (
            a.astype(np.complex64).reshape(*a.shape[:-1], *frame.tone_axis) for a in (samples, symbols)
        )
        return hwif.Block(self.sequence - 1, times.mean(), samples, symbols, self.beams, report)
