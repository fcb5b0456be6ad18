"""The independent front end, with a gain on every chain that it need not declare, and a reflector."""

from dataclasses import replace

import numpy as np

from tests.independent import Independent, straight

PLACE = (0.0, 1.5, 0.75)


class Unaligned(Independent):
    """`si_db` adds a plate's echo and a scatter to the SI, each that strong against free space."""

    def __init__(self, *targets, aligned=False, si_db=None, relocks_at_start=False, **rest):
        super().__init__(*targets, **rest)
        self.si_db, self.relocks_at_start = si_db, relocks_at_start
        self.locks = np.random.default_rng([rest.get("seed", 0), 9])
        self.sizes = 10 ** (self.locks.normal(size=(2, 2)) / 20)
        self.gains, self.si_w, self.power_w = np.ones((2, 2), complex), [], []
        if not aligned:
            self.relock()

    def relock(self):
        self.gains = self.sizes * np.exp(2j * np.pi * self.locks.random((2, 2)))
        if self.frame is not None and self.beams is not None:
            self.load(self.beams)

    def place(self, there):
        self.targets = (*self.targets, straight(PLACE, (0, 0, 0))) if there else self.targets[:-1]
        self.betas = np.append(self.betas, 30 * self.betas[0]) if there else self.betas[:-1]

    def start(self, frame, clock):
        first = super().start(frame, clock)
        if self.relocks_at_start:
            self.relock()
        if self.si_db is not None:
            tx, rx = self.declared.tx.positions_m, self.declared.rx.positions_m
            plate = self.leg(np.linalg.norm(rx[:, None] - (tx * (1, 1, -1) - (0, 0, 0.1)), axis=-1))
            scatter = np.random.default_rng(1).normal(size=(len(rx), len(tx), 2)).view(complex)[..., 0]
            self.si = (self.si * (1 + 10 ** (self.si_db / 20) * scatter / 2**0.5)).astype(np.complex64)
            self.si += 10 ** (self.si_db / 20) * plate
        return first

    def load(self, beams):
        super().load(replace(beams, precoder=beams.precoder * self.gains[0]))
        self.beams, self.hearing = beams, self.hearing * self.gains[1]
        self.leak, self.resting = (part * self.gains[1][:, None, None] for part in (self.leak, self.resting))

    def block(self):
        block, truth = super().block(), self.truths[-1].values
        self.si_w.append(np.max(truth.get("si_analog_w", 0)))
        self.power_w.append(np.max(truth.get("power_w", 0)))
        return block
