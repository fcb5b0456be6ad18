"""Where a detected echo comes from: MUSIC over the grid, and a fit that refines and checks its best peaks."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hwif.arrays import Complex, Real
from twin.physics import Radio, reflectivity
from twin.sensing import music
from twin.sensing.echo_model import Prior, stacked, suppressor, weighted_gram
from twin.sensing.estimation.grid import Grid, Shell, grating_lobes
from twin.sensing.estimation.joint_fit import Fit, joint_fit
from twin.sensing.estimation.model_choice import noise_ceiling
from twin.sensing.records import Fix
from twin.sensing.settings import SensingSection
from twin.sensing.virtual_array import Snapshots, VirtualArray

MIN_ENERGY = 100.0
"""Below this signal-to-noise ratio, some wrong place fits an echo as well as the right one."""
SEARCHED_LINES = 2
"""Only so many of a block's strongest echoes are searched."""

# The peaks of MUSIC's spectrum that are refined, for each grating lobe and in all.
_CANDIDATES, _MAX_CANDIDATES = 16, 1024
# An alias is ruled out when it leaves this many noise powers more than the best place does: odds of e¹².
_ALIAS_MARGIN = 12.0
# Two refined peaks are different places when they lie ten deviations apart.
_ELSEWHERE_CHI2 = 100.0
# A point at the place found must explain all but this share of its line, and whatever the elements' errors,
# all but the second.
_MISFIT, _WORST_MISFIT = 0.02, 0.2
# A fit may end this far outside the search volume, in radians, since its own error may have carried it there.
_VOLUME_SLACK = 0.1
# A prior of 1 m and 300 rad/s only keeps the normal equations regular.
_LOOSE = np.diag([1.0, 1.0, 1.0, 300.0]) ** 2


@dataclass(frozen=True, eq=False)
class _Line:
    """The part of a block at one Doppler shift, in channels that whiten the interference."""

    doppler_rad_s: float
    interference: Complex
    suppress: Complex
    root: Complex
    """A response g becomes rootᴴ g."""
    signal: Complex
    energy: float
    elsewhere: float
    """The block's energy at other shifts."""

    @classmethod
    def of(cls, doppler_rad_s: float, rows: Complex, snapshots: Snapshots, interference: Complex) -> Self:
        suppress = suppressor(interference)
        gram = weighted_gram(np.concatenate([rows, snapshots.flat])[None], suppress)[0]
        root = np.linalg.cholesky(gram[:-1, :-1] + 1e-9 * np.eye(len(rows)))
        signal = np.linalg.solve(root, gram[:-1, -1])
        energy = float(np.vdot(signal, signal).real)
        return cls(doppler_rad_s, interference, suppress, root, signal, energy, gram[-1, -1].real - energy)


class Locator:
    def __init__(self, radio: Radio, settings: SensingSection) -> None:
        self._settings = settings
        self.grid = Grid(radio, settings)
        self._lobes = grating_lobes(radio)
        self._faintest = reflectivity(settings.min_rcs_dbsm, radio.wavelength_m)

    def locate(
        self,
        array: VirtualArray,
        snapshots: Snapshots,
        known: Complex,
        dopplers_rad_s: Real,
        tolerance: float,
        time_s: float,
        shell: Shell | None = None,
    ) -> tuple[tuple[Fix, ...], float]:
        """The points at those shifts, or else the energy that was strong enough to locate and fitted none."""
        lines = _lines(array, snapshots, known, dopplers_rad_s)
        lines = [line for line in lines if line.energy >= MIN_ENERGY + array.channels + tolerance]
        if not lines or self._lobes > _MAX_CANDIDATES:
            return (), 0.0
        chosen, patterns = self.grid.responses(array, shell)
        found = []
        for line in sorted(lines, key=lambda line: -line.energy)[:SEARCHED_LINES]:
            # The grid's responses lie in each chain's first gate, which is matched to the cell's delay.
            root = line.root[:: array.depth]
            whitened = patterns @ (root.conj() / np.abs(root).max()).astype(np.complex64)
            spectrum = music.null_spectrum(whitened, line.signal[:, None] / np.sqrt(line.energy))
            count = min(_CANDIDATES * self._lobes, _MAX_CANDIDATES)
            peaks = chosen[music.deepest(spectrum, self.grid.cells[chosen], count)]
            points_m = self.grid.points_m[peaks]
            starts = np.c_[
                points_m if shell is None else shell.nearest(array.radio, points_m),
                np.full(len(peaks), line.doppler_rad_s),
            ]
            fit = self._best(array, snapshots, line, starts)
            if fit is not None and (fix := self._verified(array, snapshots, line, fit, time_s)):
                found.append(fix)
        return tuple(found), 0.0 if found else sum(line.energy for line in lines)

    def _best(self, array: VirtualArray, snapshots: Snapshots, line: _Line, starts: Real) -> Fit | None:
        """Refine all the peaks a little, then the best quarter fully. None if an alias fits as well."""
        for keep, steps in ((max(4, len(starts) // 4), 3), (len(starts), 6)):
            fit = joint_fit(array, snapshots, line.suppress, _loose(starts), steps)
            order = np.argsort(fit.misfit)
            order = order[self._settings.contains(fit.states[order, 0, :3], _VOLUME_SLACK)][:keep]
            if len(order) == 0:
                return None
            starts = fit.states[order, 0]
        if self._lobes > 1:
            # Other beams expose a sidelobe, but never a grating lobe.
            apart = starts - starts[0]
            distinct = np.vecdot(apart, apart @ np.linalg.inv(fit.covariance[order[0], 0])) > _ELSEWHERE_CHI2
            left = fit.misfit[order] - line.elsewhere
            margin = _ALIAS_MARGIN + _error_share(array) * line.energy
            if (left[distinct] < left[0] + margin).any() or left[0] > margin + 2 * array.channels:
                return None
        fit = joint_fit(array, snapshots, line.suppress, _loose(starts[:1]), steps=1)
        return fit if self._settings.contains(fit.states[0, 0, :3], _VOLUME_SLACK) else None

    def _verified(
        self, array: VirtualArray, snapshots: Snapshots, line: _Line, fit: Fit, time_s: float
    ) -> Fix | None:
        allowed = noise_ceiling(array.channels) + (_MISFIT + _error_share(array)) * line.energy
        strength = float(np.abs(fit.betas[0, 0]))
        if (
            fit.misfit[0] - line.elsewhere > min(allowed, _WORST_MISFIT * line.energy)
            or strength < self._faintest
        ):
            return None
        if _error_share(array):
            errors = snapshots.spread(strength * array.error_modes(fit.states[0, :, :3]), fit.states[..., 3])
            suppress = suppressor(stacked(line.interference, errors))
            fit = joint_fit(array, snapshots, suppress, _loose(fit.states[0]), steps=3)
        # What is left beyond the noise could pull on each of the three axes.
        covariance = fit.covariance[0, 0] * max(1.0, (fit.misfit[0] - line.elsewhere - array.channels) / 3)
        state = fit.states[0, 0]
        return Fix(0, state[:3], covariance[:3, :3], float(state[3]), time_s, strength, covariance)


def _lines(array: VirtualArray, snapshots: Snapshots, known: Complex, dopplers: Real) -> list[_Line]:
    """Each Doppler line of the block, with the others as interference 20 dB above the loudest sample."""
    if len(dopplers) == 0:
        return []
    rows = snapshots.any_echo(dopplers).reshape(len(dopplers), array.channels, -1)
    nulls = 10 * np.abs(snapshots.values).max() * rows
    return [
        _Line.of(doppler, rows[index], snapshots, stacked(known, np.delete(nulls, index, axis=0)[None]))
        for index, doppler in enumerate(dopplers)
    ]


def _error_share(array: VirtualArray) -> float:
    """The share of an echo's energy that the elements' errors may change, at twice their deviation."""
    return 4 * (array.tx_variance + array.rx_variance + array.ripple_variance)


def _loose(starts: Real) -> Prior:
    return Prior(starts[:, None], _LOOSE[None], np.zeros((1, 3)), np.array([1e9]))
