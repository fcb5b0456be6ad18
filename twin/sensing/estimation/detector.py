"""Finding echoes that no track explains, with no prior position."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from hwif.arrays import Complex, Real
from twin.physics import Radio, reflectivity
from twin.sensing import music
from twin.sensing.estimation.grid import Grid, grating_lobes
from twin.sensing.estimation.joint_fit import Fit, Prior, refine, suppressor, weighted_gram
from twin.sensing.settings import SensingSection
from twin.sensing.virtual_array import Snapshots, VirtualArray

_CANDIDATES, _MAX_CANDIDATES = 16, 1024
# An alias is ruled out when it leaves this many noise powers more than the best place does: odds of e¹².
_ALIAS_MARGIN = 12.0
_MAX_TONES, _SEARCHED_TONES = 5, 2
# Below this signal-to-noise ratio, some wrong place fits an echo as well as the right one.
_MIN_ENERGY = 100.0
# A point echo at the place found must explain all but this share of the signal.
_MISFIT = 0.02
_LOOSE = np.diag([1.0, 1.0, 1.0, 300.0]) ** 2


@dataclass(frozen=True, eq=False)
class Detection:
    state: Real
    """x, y, z and the Doppler shift."""
    covariance: Real
    reflectivity: float


@dataclass(frozen=True, eq=False)
class _Tone:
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
    def of(cls, doppler_rad_s: float, rows: Complex, snapshots: Snapshots, interference: Complex) -> "_Tone":
        suppress = suppressor(interference)
        gram = weighted_gram(np.concatenate([rows, snapshots.flat])[None], suppress)[0]
        root = np.linalg.cholesky(gram[:-1, :-1] + 1e-9 * np.eye(len(rows)))
        signal = np.linalg.solve(root, gram[:-1, -1])
        energy = float(np.vdot(signal, signal).real)
        return cls(doppler_rad_s, interference, suppress, root, signal, energy, gram[-1, -1].real - energy)


class Detector:
    def __init__(self, radio: Radio, settings: SensingSection) -> None:
        self._settings = settings
        self.puzzled = False
        """Whether the last search heard an echo that was strong enough to locate."""
        self._grid = Grid(radio, settings)
        self._lobes = grating_lobes(radio)
        self._faintest = reflectivity(settings.min_rcs_dbsm, radio.wavelength_m)

    def threshold(self, channels: int, cycles: int) -> float:
        """The energy that noise alone exceeds, in any of a block's Doppler bins, at the false-alarm rate."""
        return float(gammainccinv(channels, self._settings.false_alarm / (2 * cycles)))

    def alarm(self, snapshots: Snapshots, known: Complex, tolerance: float = 0.0) -> bool:
        """Whether one block holds a tone beside the interference `known`, `tolerance` above the threshold."""
        suppress, data = suppressor(known)[0], snapshots.flat[0]
        cycles = snapshots.values.shape[1]
        residual = (data - suppress @ (suppress.conj().T @ data)).reshape(cycles, -1)
        spectrum = np.abs(np.fft.fft(residual, 2 * cycles, axis=0)) ** 2
        return bool(spectrum.sum(1).max() / cycles > self.threshold(spectrum.shape[1], cycles) + tolerance)

    def locate(
        self,
        view: VirtualArray,
        snapshots: Snapshots,
        known: Complex,
        tolerance: float,
        dynamic_range: float = 2e-5,
    ) -> list[Detection]:
        """The point echoes in one block, apart from the interference `known` (1, row, observation).

        Sources are first told apart by Doppler. The UE and a target reflect the same symbols, so this is
        what makes them incoherent, and it leaves every channel to MUSIC's noise subspace.
        """
        self.puzzled = False
        dopplers = snapshots.dopplers(_MAX_TONES, dynamic_range)
        if len(dopplers) == 0:
            return []
        tones = snapshots.any_echo(dopplers).reshape(len(dopplers), view.channels, -1)
        loudest = np.abs(snapshots.values).max()
        tried = []
        for index, doppler in enumerate(dopplers):
            others = 10 * loudest * np.delete(tones, index, axis=0).reshape(1, -1, tones.shape[-1])
            tone = _Tone.of(doppler, tones[index], snapshots, np.concatenate([known, others], axis=1))
            if tone.energy >= _MIN_ENERGY + view.channels + tolerance:
                tried.append(tone)
        self.puzzled = bool(tried)
        if not tried:
            return []
        chosen, patterns = self._grid.responses(view)
        found = []
        for tone in sorted(tried, key=lambda tone: -tone.energy)[:_SEARCHED_TONES]:
            whitened = patterns @ (tone.root.conj() / np.abs(tone.root).max()).astype(np.complex64)
            spectrum = music.null_spectrum(whitened, tone.signal[:, None] / np.sqrt(tone.energy))
            count = min(_CANDIDATES * self._lobes, _MAX_CANDIDATES)
            peaks = chosen[music.deepest(spectrum, self._grid.cells[chosen], count)]
            starts = np.c_[self._grid.points_m[peaks], np.full(len(peaks), tone.doppler_rad_s)]
            fit = self._best(view, snapshots, tone, starts)
            if fit is not None and (hit := self._verify(view, snapshots, tone, fit)):
                found.append(hit)
        return found

    def _best(self, view: VirtualArray, snapshots: Snapshots, tone: _Tone, starts: Real) -> Fit | None:
        """Refine all the coarse peaks a little, then the few best fully. None if an alias fits as well."""
        for keep, steps in ((max(4, len(starts) // 4), 3), (len(starts), 6)):
            fit = refine(view, snapshots, tone.suppress, _loose(starts), steps=steps)
            order = np.argsort(fit.misfit)
            order = order[self._settings.contains(fit.states[order, 0, :3], slack=0.1)][:keep]
            if len(order) == 0:
                return None
            starts = fit.states[order, 0]
        if self._lobes > _MAX_CANDIDATES:
            return None
        if self._lobes > 1:
            # Other beams expose a sidelobe, but never a grating lobe.
            apart = starts - starts[0]
            elsewhere = np.vecdot(apart, apart @ np.linalg.inv(fit.covariance[order[0], 0])) > 100
            left = fit.misfit[order] - tone.elsewhere
            margin = _ALIAS_MARGIN + 4 * (view.tx_variance + view.rx_variance) * tone.energy
            if (left[elsewhere] < left[0] + margin).any() or left[0] > margin + 2 * view.channels:
                return None
        fit = refine(view, snapshots, tone.suppress, _loose(starts[:1]), steps=1)
        return fit if self._settings.contains(fit.states[0, 0, :3], slack=0.1) else None

    def _verify(self, view: VirtualArray, snapshots: Snapshots, tone: _Tone, fit: Fit) -> Detection | None:
        energy, elsewhere, interference = tone.energy, tone.elsewhere, tone.interference
        allowed = (
            gammainccinv(view.channels, 1e-3) + (_MISFIT + 4 * (view.tx_variance + view.rx_variance)) * energy
        )
        left = fit.misfit[0] - elsewhere
        strength = float(np.abs(fit.betas[0, 0]))
        if left > min(allowed, energy / 5) or strength < self._faintest:
            return None
        if view.tx_variance or view.rx_variance:
            errors = strength * view.error_modes(fit.states[0, :, :3])
            rows = np.concatenate([interference, snapshots.spread(errors, fit.states[..., 3])], axis=1)
            fit = refine(view, snapshots, suppressor(rows), _loose(fit.states[0]), steps=3)
            left = fit.misfit[0] - elsewhere
        inflation = max(1.0, (left - view.channels) / 3)
        return Detection(fit.states[0, 0], inflation * fit.covariance[0, 0], strength)


def _loose(starts: Real) -> Prior:
    return Prior(starts[:, None], _LOOSE[None], np.zeros((1, 3)), np.array([1e9]))
