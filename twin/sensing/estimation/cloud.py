"""One block as a cloud of detections on the floor plan: all that moves, breathes or sways."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy import fft

from hwif.arrays import Complex, Mask, Real
from twin.physics.link import power
from twin.physics.units import SPEED_OF_LIGHT_M_S
from twin.sensing import delay_doppler, micromotion
from twin.sensing.estimation.azimuth import AzimuthGrid, Signatures
from twin.sensing.stages import Cancelled, SensingSetup

# Nearer than this, the SI and the wall behind the node hide an echo. A track may leave the volume by the
# second.
_NEAREST_M, _BEYOND = 0.8, 1.35
# Under Hann's windows an echo's sidelobes lie 31 dB down, along its range and along its Doppler shift.
_SIDELOBES = 2e-3
# Each range keeps its strongest few Doppler cells, so that a near body cannot crowd out a far one.
_CELLS_A_RANGE = 4
# A cell is one body's if one azimuth explains this share of it. An echo that leaves and arrives by different
# ways, as by one wall, fits far less once the two differ by 15°.
_EXPLAINED = 0.9


@dataclass(frozen=True, eq=False)
class Cloud:
    """Each array has a row for each detection."""

    points_m: Real
    """(detection, xy)."""
    ranges_m: Real
    dopplers_rad_s: Real
    """Zero for what only breathes or sways."""
    strengths: Real
    """Each one's share of |β|², as if it stood where the beams have their mean gain."""

    def __getitem__(self, chosen: Mask) -> "Cloud":
        return Cloud(*(part[chosen] for part in vars(self).values()))

    def __len__(self) -> int:
        return len(self.ranges_m)


class CloudDetector:
    def __init__(self, setup: SensingSetup) -> None:
        radio, frame, settings = setup.radio, setup.frame, setup.settings
        self._false_alarm, self._height_m = settings.false_alarm, settings.torso_height_m
        self._grid = AzimuthGrid(radio, settings.torso_cosines)
        step_m = SPEED_OF_LIGHT_M_S / (2 * delay_doppler.OVERSAMPLING * radio.band.width_hz)
        farthest_m = min(_BEYOND * settings.range_m[1], SPEED_OF_LIGHT_M_S / (2 * frame.spacing_hz))
        self.ranges_m = np.arange(min(_NEAREST_M, settings.range_m[0]), farthest_m, step_m, dtype=float)
        taper = _unit_hann(frame.subcarriers)
        delays_s = 2 * self.ranges_m / SPEED_OF_LIGHT_M_S + radio.feed_delay_s
        self._to_range = (radio.band.delayed(delays_s).conj() * taper).T.astype(np.complex64)
        self._half_gap_m = float(np.linalg.norm(radio.tx.centre_m - radio.rx.centre_m)) / 2
        self._lag = max(1, round(micromotion.LAG_S * frame.blocks_per_s))
        self._table: tuple[int, Signatures, deque[Complex]] | None = None
        """The id of the beams in force, their signatures, and the last few still echoes under them."""

    def detect(self, cancelled: Cancelled, block: int) -> Cloud:
        beams, snapshots = cancelled.blocks[block].beams, cancelled.all_tones.pick(block)
        assert beams is not None
        if self._table is None or self._table[0] != beams.id:
            self._table = beams.id, self._grid.signatures(cancelled.array), deque(maxlen=self._lag)
        _, signatures, history = self._table

        cycles, slots = snapshots.gains.shape[1:]
        profiles = snapshots.levelled(len(self._to_range)) @ self._to_range
        mean = profiles.mean(0)
        spectra = fft.fft((profiles - mean) * _unit_hann(cycles)[:, None, None], axis=0)
        dopplers = 2 * np.pi * np.fft.fftfreq(cycles, snapshots.cycle_s)
        # The slots take turns, so a moving echo's phase has run on from each to the next.
        offsets_s = snapshots.offsets_s[0].mean(0)
        cells = spectra.reshape(cycles, slots, -1, len(self.ranges_m)).transpose(0, 3, 1, 2)
        cells = self._grid.channels(
            cells * np.exp(-1j * np.outer(dopplers, offsets_s)).astype(np.complex64)[:, None, :, None]
        )

        # The bin of no Doppler shift holds what has changed in a tenth of a second.
        if cancelled.still_echo is not None:
            mean = (
                mean + snapshots.gains.mean() * cancelled.still_echo.reshape(len(mean), -1) @ self._to_range
            )
        still = self._grid.channels(np.sqrt(cycles) * mean.T.reshape(len(self.ranges_m), slots, -1))
        cells[0], flicker = micromotion.change(still, history[0] if history else still)
        history.append(still)

        energies = power(cells)
        channels = self._grid.free_channels(slots, cells.shape[-1] // slots)
        floor = delay_doppler.threshold(self._false_alarm, channels, energies.size)
        floors = floor + _SIDELOBES * np.maximum(energies.max(0), energies.max(1)[:, None])
        floors[0] += flicker
        clear = energies > floors
        clear &= energies >= np.sort(energies * clear, axis=0)[-min(_CELLS_A_RANGE, cycles)]
        rows, columns = np.nonzero(clear)
        half_paths_m = self.ranges_m[columns]
        across, explained = signatures.fit(cells[rows, columns], half_paths_m)
        # The path is the sum of the ways to two panels, which makes an ellipse.
        ranges_m = np.sqrt(half_paths_m**2 - self._half_gap_m**2 * (1 - across**2))
        x_m = across * ranges_m
        y_m = np.sqrt(np.maximum(ranges_m**2 - x_m**2 - self._height_m**2, 0))
        cloud = Cloud(
            np.c_[x_m, y_m],
            ranges_m,
            dopplers[rows],
            energies[rows, columns]
            * ranges_m**4
            / (signatures.gain(across) * snapshots.values[0].size / len(mean) * delay_doppler.OVERSAMPLING),
        )
        return cloud[explained > _EXPLAINED]


def _unit_hann(count: int) -> Real:
    taper = np.hanning(count + 2)[1:-1]
    return np.asarray(taper / np.linalg.norm(taper), np.float32)
