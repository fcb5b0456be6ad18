"""A wide block in delay and Doppler: its map, and the cells of that map which hold an echo.

`values` is (cycle, channel, tone) throughout, already divided by the symbols, in noise of unit power.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import gammainccinv

from hwif.arrays import Complex, Integer, Real
from twin.physics import Band
from twin.physics.link import power

OVERSAMPLING = 2
"""The map's bins in each resolution cell, on either axis."""

# Four targets may appear at once.
_MAX_CELLS = 4
# An echo's own squint and acceleration spread it this many cells, and leave this share of it further out.
_OWN_CELLS, _DYNAMIC_RANGE = 1.25, 1e-3
# A peak is refined by parabolas through points this many cells apart.
_REFINING_CELLS = (0.25, 0.03)
_RELAXATIONS = 2


@dataclass(frozen=True, eq=False)
class Cell:
    delay_s: float
    """From 0 up to the inverse of the tones' spacing, where it wraps."""
    doppler_rad_s: float
    energy: float
    """Over all channels, in noise powers."""
    echo: Complex
    """Its part of the values."""


def power_map(values: Complex) -> Real:
    """(doppler, delay), in the FFT's order: the energy over all channels. Noise gives each channel 1."""
    cycles, _, tones = values.shape
    # Delay turns the phase backwards along the tones, so its transform is the inverse one.
    spectrum = fft.ifft(values.astype(np.complex64), OVERSAMPLING * tones, norm="forward")
    spectrum = fft.fft(spectrum, OVERSAMPLING * cycles, axis=0).view(np.float32)
    squares = np.einsum("wcd,wcd->wd", spectrum, spectrum)
    return np.asarray((squares[:, ::2] + squares[:, 1::2]) / (cycles * tones))


def map_axes(shape: tuple[int, ...], band: Band, cycle_s: float) -> tuple[Real, Real]:
    """The Doppler shifts in rad/s and the delays in seconds of a map's bins."""
    return 2 * np.pi * np.fft.fftfreq(shape[0], cycle_s), np.arange(shape[1]) / (shape[1] * band.spacing_hz)


def threshold(false_alarm: float, channels: int, bins: int) -> float:
    """The energy that noise alone exceeds, in any of that many bins, no more often than `false_alarm`."""
    return float(gammainccinv(channels, false_alarm / bins))


def noise_levels(values: Complex) -> Real:
    """(channel,). The noise's power, from the median over delay, where echoes fill only a few bins."""
    cycles, channels, tones = values.shape
    taper = np.hanning(tones + 2)[1:-1]
    profiles = np.abs(fft.fft((values - values.mean(0)) * taper)) ** 2 / (taper @ taper * (1 - 1 / cycles))
    return np.asarray(np.median(profiles.swapaxes(0, 1).reshape(channels, -1), axis=1) / np.log(2))


def detect(
    values: Complex, band: Band, cycle_s: float, false_alarm: float, tolerance: float = 0.0
) -> list[Cell]:
    """The echoes that stand `tolerance` above the threshold, strongest first, by Li and Stoica's RELAX.

    It minimises the energy that is left once each cell's two-dimensional tone is taken out of every channel.
    """
    cells: list[Cell] = []
    left, energies = values, power_map(values)
    floor = threshold(false_alarm, values.shape[1], energies.size) + tolerance
    dopplers, delays = map_axes(energies.shape, band, cycle_s)
    while energies.max() > floor:
        row, column = np.unravel_index(energies.argmax(), energies.shape)
        cells.append(_fitted(left, band, cycle_s, delays[column], dopplers[row]))
        left, floor = left - cells[-1].echo, max(floor, _DYNAMIC_RANGE * cells[0].energy)
        for index in list(range(len(cells))) * _RELAXATIONS * (len(cells) > 1):
            alone = left + cells[index].echo
            cells[index] = _fitted(alone, band, cycle_s, cells[index].delay_s, cells[index].doppler_rad_s)
            left = alone - cells[index].echo
        if len(cells) == _MAX_CELLS:
            break
        energies = power_map(left)
        for cell in cells:
            rows = _near((dopplers - cell.doppler_rad_s) * cycle_s / (2 * np.pi), len(values))
            energies[np.ix_(rows, _near((delays - cell.delay_s) * band.spacing_hz, band.subcarriers))] = 0
    return sorted(cells, key=lambda cell: -cell.energy)


def _near(turns: Real, cells: int) -> Integer:
    """The bins within an echo's own spread, on an axis that wraps at one turn."""
    return np.flatnonzero(np.abs(turns - np.rint(turns)) * cells < _OWN_CELLS)


def _fitted(values: Complex, band: Band, cycle_s: float, delay_s: float, doppler_rad_s: float) -> Cell:
    """The cell at the peak nearest to a start. Its echo may slope across the band, as squint makes it."""
    cycles, channels, tones = values.shape
    times_s, sides = np.arange(cycles) * cycle_s, np.array([-1.0, 0.0, 1.0])
    flat = values.reshape(cycles, -1)
    for step in _REFINING_CELLS:
        by_cycle = values @ band.delayed(delay_s).conj()
        step_rad_s = step * 2 * np.pi / (cycles * cycle_s)
        turns = np.exp(-1j * np.outer(doppler_rad_s + sides * step_rad_s, times_s))
        doppler_rad_s += step_rad_s * _vertex(power(turns @ by_cycle))
        in_time = np.exp(1j * doppler_rad_s * times_s) / np.sqrt(cycles)
        by_tone = (in_time.conj() @ flat).reshape(channels, tones)
        step_s = step / band.width_hz
        delay_s += step_s * _vertex(power(band.delayed(delay_s + sides * step_s).conj() @ by_tone.T))
    gates = range_gates(band, np.array([delay_s]), orders=2)
    amplitudes = by_tone @ gates.conj()
    echo = in_time[:, None, None] * (amplitudes @ gates.T)
    return Cell(delay_s % (1 / band.spacing_hz), doppler_rad_s, float(power(amplitudes[:, 0])), echo)


def _vertex(heights: Real) -> float:
    """Where a parabola through heights at -1, 0 and 1 peaks, but no further than two steps uphill."""
    slope, bend = (heights[2] - heights[0]) / 2, heights[0] - 2 * heights[1] + heights[2]
    return float(np.clip(-slope / bend if bend < 0 else 2 * np.sign(slope), -2, 2))


def range_gates(band: Band, delays_s: Real, orders: int = 3) -> Complex:
    """Orthonormal columns (tone, gate) that hold any echo near those delays.

    For each delay they span its own phases times the polynomials of that many orders. The first is the
    matched filter, the second measures the delay, and the third takes in squint. One tone has the one gate 1.
    """
    if not band.wide:
        return np.ones((1, 1), complex)
    shapes = (band.offsets_hz / band.width_hz) ** np.arange(orders)[:, None]
    return np.linalg.qr((band.delayed(delays_s)[:, None] * shapes).reshape(-1, band.subcarriers).T)[0]
