"""The independent front end in a furnished room with people. It too shares no code with `twin`.

Each leg of an echo goes straight or by one of the six surfaces. Beams' gains are taken at the carrier.
"""

from dataclasses import replace

import numpy as np

import hwif
from tests.independent import C, Independent

ROOM = ((-3.0, 3.0), (-0.5, 7.0), (-1.0, 2.0))
K = 2 * np.pi * 120e9 / C
TORSO_M = 1.2


class Walker:
    """Follows (time, x, y) rows.

    A point has a place (ahead, left, up), a swing ahead, and a share of the RCS.
    """

    def __init__(self, rows, seed=0):
        self.rows, rng = np.array(rows, float), np.random.default_rng(seed)
        turn = rng.uniform(0, 2 * np.pi, 10)
        torso = np.c_[
            0.11 * np.cos(turn),
            0.17 * np.sin(turn),
            np.linspace(0.95, 1.45, 10),
            np.zeros(10),
            np.full(10, 2.0),
        ]
        limbs = [
            [0, side * out, up, side * sign * swing, 0.5]
            for side in (-1, 1)
            for out, sign, parts in (
                (0.1, 1, ((0.7, 0.1), (0.5, 0.2), (0.3, 0.28), (0.08, 0.35))),
                (0.25, -1, ((1.3, 0.05), (1.1, 0.12), (0.85, 0.2))),
            )
            for up, swing in parts
        ]
        self.points = np.vstack([torso, limbs, [[0.05, 0, 1.62, 0, 1], [0, 0.04, 1.7, 0, 1]]])
        shares = self.points[:, 4] / self.points[:, 4].sum()
        self.betas = (
            np.sqrt(4 * np.pi * 0.73 * shares)
            * K
            / (2 * np.pi)
            * np.exp(2j * np.pi * rng.random(len(shares)))
        )
        self.phase = rng.uniform(0, 2 * np.pi)
        self.walked = np.r_[0, np.cumsum(np.linalg.norm(np.diff(self.rows[:, 1:], axis=0), axis=1))]

    def floor(self, time_s):
        """Averaged over half a second, so that turns and stops are smooth."""
        times = np.add.outer(time_s, np.linspace(-0.25, 0.25, 11))
        return np.stack(
            [np.interp(times, self.rows[:, 0], c).mean(-1) for c in (*self.rows[:, 1:].T, self.walked)], -1
        )

    def middle(self, time_s):
        return np.r_[self.floor(time_s)[:2], ROOM[2][0] + TORSO_M]

    def at(self, time_s):
        """(point, xyz)."""
        before, now, after = self.floor(time_s + np.array([-0.05, 0, 0.05]))
        ends = [np.interp(now[2] + step, self.walked, c) for step in (-0.2, 0.2) for c in self.rows[:, 1:].T]
        heading = np.arctan2(ends[3] - ends[1], ends[2] - ends[0])
        stride = min((after[2] - before[2]) / 0.1, 1) * np.sin(2 * np.pi * now[2] / 1.4 + self.phase)
        breath = 0.003 * np.sin(2 * np.pi * 0.27 * time_s + self.phase) * (np.arange(len(self.points)) < 10)
        sway = 0.002 * np.sin(np.array([1.1, 0.7]) * time_s + self.phase) * self.points[:, 2:3]
        ahead, left = self.points[:, 0] + stride * self.points[:, 3] + breath, self.points[:, 1]
        plan = (ahead + 1j * left) * np.exp(1j * heading)
        return np.c_[now[:2] + sway + np.c_[plan.real, plan.imag], ROOM[2][0] + self.points[:, 2]]


class Point:
    def __init__(self, path, rcs_m2=0.01):
        self.middle, self.betas = path, np.sqrt([4 * np.pi * rcs_m2]) * K / (2 * np.pi) + 0j

    def at(self, time_s):
        return self.middle(time_s)[None]


class Furnished(Independent):
    """`movers` are `Walker`s and `Point`s. A walker hides what is behind it, on the floor plan."""

    def __init__(self, *movers, seed=0, tolerances=None, **keys):
        super().__init__(seed=seed, tolerances=tolerances or hwif.Tolerances(clutter=True), **keys)
        self.movers, self.gammas = movers, np.r_[1, -self.rng.uniform(0.2, 0.45, 6)]
        self.furniture = self.rng.uniform([-2.8, 1.2, -0.8], [2.8, 6.5, 0.6], (10, 3))
        self.furniture_betas = (
            np.sqrt(0.4 * np.pi) * K / (2 * np.pi) * np.exp(2j * np.pi * self.rng.random(10))
        )

    @property
    def k(self):
        return 2 * np.pi * self.declared.carrier_hz / C

    def images(self, points):
        """(..., image, xyz): the point itself, and its mirror image in each surface."""
        images = np.repeat(points[..., None, :], 7, axis=-2)
        for index, end in enumerate(np.ravel(ROOM)):
            images[..., 1 + index, index // 2] = 2 * end - points[..., index // 2]
        return images

    def wave(self, distance):
        turn = (self.k * distance % (2 * np.pi)).astype(np.float32)
        return (np.cos(turn) - 1j * np.sin(turn)) / (2 * self.k * distance).astype(np.float32)

    def load(self, beams):
        super().load(beams)
        tx, rx = self.declared.tx, self.declared.rx
        self.radiated, self.combiner = tx.radiate(beams.tx, beams.precoder), rx.matrix(beams.rx)
        for gamma, image in zip(self.gammas[1:], self.images(tx.positions_m).swapaxes(0, 1)[1:], strict=True):
            distance = np.linalg.norm(rx.positions_m[:, None] - image, axis=-1)
            bounced = np.einsum("kn,knr->rk", self.radiated @ self.wave(distance).T, self.combiner)
            self.leak = self.leak + gamma * bounced[..., None] * np.exp(
                (self.k - self.waves) * 1j * distance.mean()
            )

    def echoes(self, places, betas, others):
        """(chain, symbol, tone), from places (3, point, xyz) at the block's start, middle and end."""
        frame, images = self.frame, self.images(places)
        slots = np.arange(frame.symbols) // frame.dwell % frame.slots
        along = np.linspace(-1, 1, frame.symbols)[:, None, None]
        legs = []
        for panel, weights in (
            (self.declared.tx, self.radiated[:, :, None]),
            (self.declared.rx, self.combiner),
        ):
            centre = panel.positions_m.mean(0)
            first, middle, last = np.linalg.norm(images - centre, axis=-1)
            responses = self.wave(np.linalg.norm(images[1][:, :, None] - panel.positions_m, axis=-1))
            gains = (
                np.einsum("pin,knr->prki", responses, weights.astype(np.complex64), optimize=True)
                * self.gammas
            )
            for other in others:
                ray = (places[1] - centre)[:, :2]
                share = ((other - centre)[:2] @ ray.T / (ray**2).sum(-1)).clip(0, 1)
                clear = np.linalg.norm(share[:, None] * ray - (other - centre)[:2], axis=-1)
                gains[..., 0] *= np.clip((clear - 0.12) / 0.1, 0.03, 1)[:, None, None]
            moved = along * (last - first) / 2 + along**2 * ((last + first) / 2 - middle)
            in_time = gains[:, :, slots] * np.exp(-1j * self.k * moved).swapaxes(0, 1)[:, None]
            in_tone = np.exp(1j * middle[..., None] * (self.k - self.waves))[:, None]
            legs.append(in_time.astype(np.complex64) @ in_tone.astype(np.complex64))
        return np.einsum(
            "pst,prst->rst", legs[0][:, 0] * (betas * self.k / K)[:, None, None].astype(np.complex64), legs[1]
        )

    def block(self):
        block = super().block()
        times = block.time_s + np.array([-0.5, 0, 0.5]) * (self.frame.symbols - 1) / self.rate_hz
        middles = [mover.middle(block.time_s) for mover in self.movers]
        self.truths[-1].values["targets_m"] = np.reshape(middles, (-1, 3))
        if not block.symbols.any():
            return block
        solid = [
            m if isinstance(mover, Walker) else None for m, mover in zip(middles, self.movers, strict=True)
        ]
        channel = self.echoes(
            np.array([self.furniture] * 3), self.furniture_betas, [m for m in solid if m is not None]
        )
        for mover, own in zip(self.movers, solid, strict=True):
            others = [m for m in solid if m is not None and m is not own]
            channel += self.echoes(np.array([mover.at(time) for time in times]), mover.betas, others)
        block.samples[:] += channel.reshape(block.samples.shape) * block.symbols
        return block


class Kit(Furnished):
    """8 × 8 elements at 60 GHz, with one chain a side of unknown phase, a list of beams, and no UE.

    The beams point at the direction cosines `across` × `up`, through two-bit phase shifters.
    """

    def __init__(self, *movers, across=None, up=(-0.36, -0.12, 0.12, 0.36), served=False, **keys):
        tolerances = hwif.Tolerances(clutter=True, chain_variance=2.0)
        super().__init__(*movers, tolerances=tolerances, **keys)
        across = np.linspace(-0.8, 0.8, 16) if across is None else across
        x, z = np.mgrid[-3.5:4, -3.5:4].reshape(2, -1)
        phases = np.array([-np.pi * (u * x + w * z) for w in up for u in across])
        codebook = (1j ** np.round(phases / (np.pi / 2) + 0.25))[..., None]
        places = np.c_[x, 0 * x, z] * C / 60e9 / 2
        tx, rx = (hwif.Panel(places + np.array([side, 0, 0]), 1, codebook=codebook) for side in (-0.06, 0.06))
        self.declared = replace(self.declared, carrier_hz=60e9, tx=tx, rx=rx)
        self.turn, self.served = np.exp(2j * np.pi * self.rng.random()), served
        self.betas[0] *= served / 2

    def block(self):
        block = super().block()
        block.samples[:] *= self.turn
        return block if self.served else replace(block, ue=None)
