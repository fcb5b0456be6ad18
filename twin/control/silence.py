"""Why nothing is found: what the search has been able to hear while it gave no track."""

import math

import numpy as np

from hwif import Capabilities, Frame
from hwif.arrays import Real
from twin.control.records import Notice
from twin.physics import reflectivity
from twin.physics.fisher import envelope_peb, least_slots
from twin.physics.geometry import to_cartesian
from twin.physics.link import power
from twin.sensing.picture import Picture
from twin.sensing.pipeline import SEARCH, Sensed
from twin.sensing.settings import SensingSection

# A sound set-up acquires within a second. The search is measured from the first time to the second.
_LISTEN_S, _SILENT_S = 0.7, 1.5
# Enough tables for two sweeps, and enough directions along each angle for a steady median.
_TABLES, _DIRECTIONS = 16, 5
# The detector locates an echo from 20 dB above the noise of a block.
_LOCATED_ENERGY = 100.0
# A track is confirmed only once it is sharp, for which a block's PEB must be under this share of the range.
_SHARP_SHARE = 0.1
# The paper's target, which a sound set-up finds in the middle of its volume.
_USUAL_RCS_DBSM = -20.0
# The SI is far from its model at this many times the noise, or the error that the front end stated.
_FAR = 10.0


class Silence:
    """Gives one account of each spell without a track."""

    def __init__(
        self, capabilities: Capabilities, frame: Frame, volume: SensingSection, first: Picture
    ) -> None:
        self._slots, self._least_slots = frame.slots, least_slots(capabilities.rx.chains, moving=True)
        self._looks = frame.cycles * (frame.dwell - capabilities.settle)
        self._block_s, self._min_rcs_dbsm = 1 / frame.blocks_per_s, volume.min_rcs_dbsm
        self._stated_si = first.uncertainty.si_entry_variance
        self._range_m = sum(volume.range_m) / 2
        shares = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
        theta, phi = (np.radians(a + (b - a) * shares) for a, b in (volume.theta_deg, volume.phi_deg))
        self._points_m = to_cartesian(self._range_m, theta[:, None], phi).reshape(-1, 3)
        self._silent_s = 0.0
        self._tables: dict[int, tuple[Real, float]] = {}
        """For each: the least |β|² (point,) that it can place, and what cancellation left, over the noise."""
        self.account: Notice | None = None
        """None while there is a track, and for a while after."""

    def restart(self) -> None:
        """Forget the spell so far, as when a limit has changed what can be heard."""
        self._silent_s, self._tables, self.account = 0.0, {}, None

    def observe(self, sensed: Sensed, picture: Picture) -> None:
        if picture.confirmed:
            self.restart()
            return
        if self.account or (array := sensed.array) is None or not picture.referenced:
            return
        self._silent_s += len(sensed.tracks) * self._block_s
        beams, listening = array.beams, self._silent_s > _LISTEN_S and len(self._tables) < _TABLES
        if listening and beams is not None and beams.label == SEARCH and beams.id not in self._tables:
            envelope = math.sqrt(self._looks) * array.gated(None).envelope(self._points_m)
            to_hear = _LOCATED_ENERGY / (power(envelope[:, 0]).sum(-1) + 1e-300)
            to_place = (envelope_peb(envelope) / (_SHARP_SHARE * self._range_m)) ** 2
            self._tables[beams.id] = (
                np.fmax(to_hear, to_place),
                float(sensed.residual.power_w[-1]) / sensed.noise_w,
            )
        if self._silent_s >= _SILENT_S and self._tables:
            self.account = self._explain(picture)

    def _explain(self, picture: Picture) -> Notice:
        needed, residuals = zip(*self._tables.values(), strict=True)
        # A place needs to be lit by only one table of a sweep.
        rcs_m2 = float(np.median(np.min(needed, axis=0))) / reflectivity(0, picture.radio.wavelength_m) ** 2
        faintest_dbsm = max(10 * math.log10(rcs_m2), self._min_rcs_dbsm)
        causes = []
        if faintest_dbsm > _USUAL_RCS_DBSM:
            causes.append(
                "Lower sensing.min_rcs_dbsm."
                if faintest_dbsm == self._min_rcs_dbsm
                else "Bring the target nearer, or raise the power, the SI limit or frame.symbols. Taller "
                "panels that are further apart also help."
            )
        if np.median(residuals) > _FAR or picture.uncertainty.si_entry_variance > _FAR * self._stated_si:
            causes.append(
                "The SI is far from its model, or strong echoes are not being cancelled. Calibrate, and set "
                "sensing.still_targets = false if the room has still reflectors."
            )
        if self._slots <= self._least_slots:
            causes.append(
                f"With only {self._slots} slot(s), many places fit one echo equally well. Raise frame.slots."
            )
        text = (
            f"Nothing has been found for {_SILENT_S:g} s. The faintest target that this set-up can find at "
            f"{self._range_m:.2g} m is about {faintest_dbsm:.0f} dBsm."
        )
        return Notice(picture.time_s, " ".join([text, *causes]), bool(causes))
