"""What a calibration should buy, by the controller's own model."""

import numpy as np

from hwif import Capabilities, Frame
from hwif.arrays import Complex
from twin.control.posing import max_power_w, max_si_w
from twin.control.settings import Settings
from twin.design import Design, Options, Problem, redesign
from twin.physics import Band, reflectivity
from twin.physics.geometry import to_cartesian
from twin.sensing.calibration import Calibration
from twin.sensing.hardware_estimate import HardwareEstimate

# The paper's target.
_RCS_DBSM = -20.0


def benefit(
    capabilities: Capabilities,
    si_estimate: Complex | None,
    calibration: Calibration,
    settings: Settings,
    frame: Frame,
) -> tuple[Design, Design]:
    """The beams of least PEB for a target in the middle of the search volume: without it, and with it."""
    volume, limits = settings.sensing, settings.design
    point_m = to_cartesian(np.mean(volume.range_m), *np.radians([volume.theta_deg, volume.phi_deg]).mean(1))

    def best(known: Calibration | None) -> Design:
        hardware = HardwareEstimate(capabilities, si_estimate, known, Band.of(frame))
        radio = hardware.radio
        problem = Problem(
            radio,
            hardware.coupling.carrier.matrix,
            radio.tx.steering(point_m),
            point_m[None],
            np.array([reflectivity(_RCS_DBSM, radio.wavelength_m)]),
            max_power_w(limits, capabilities),
            max_si_w(limits, capabilities),
            limits.max_peb_m,
            frame.slots,
            frame.symbols,
            uncertainty=hardware.uncertainty,
            ue_m=point_m,
        )
        return redesign(problem, None, Options(objective="peb"))

    return best(None), best(calibration)
