"""The product's canceller, MUSIC and calibration on other people's measurements."""

import numpy as np
from scipy.io import loadmat

from hwif import Panel
from twin.physics import Aperture
from twin.sensing import Canceller, music, polynomial
from twin.sensing.calibration import element_gains
from twin.sensing.cancellation.polynomial import DC


def test_cancellation_of_the_full_duplex_capture(shared):
    """A. Balatsoukas-Stimming's testbed. Published: 37.9 dB linear, 44.8 dB with 260 coefficients."""
    data = loadmat(shared / "data/self_interference/fdTestbedData20MHz10dBm.mat")
    sent, heard = data["txSamples"].ravel()[:-7], data["analogResidual"].ravel()[7:]
    split = int(0.9 * len(sent))

    def cancellation_db(canceller):
        left = canceller.cancel(sent, heard)[split:]
        return 10 * np.log10(np.var(heard[split:]) / np.mean(abs(left) ** 2))

    linear = Canceller([DC, *(term for term in polynomial(1, 13) if term.power)])
    linear.learn(sent[:split], heard[:split])
    nonlinear = Canceller.select(sent[:split], heard[:split], [DC, *polynomial(7, 13)], most=80)
    assert cancellation_db(linear) >= 37.8
    assert cancellation_db(nonlinear) >= 44.7
    assert len(nonlinear.coefficients) <= 130


def test_music_on_the_near_field_array(shared):
    """M. Laakso's nine-element array at 1.24 GHz."""
    data = np.load(shared / "data/array_iq/near_field_26.npz")
    captures, angles, ranges = data["X"], data["theta_deg"], data["r_m"]
    wavelength = 299_792_458 / 1.24e9
    panel = Panel(np.outer((np.arange(9) - 4) * wavelength / 2, [1, 0, 0]), 9, "fda")

    def place(angle_deg, range_m):
        angle = np.radians(angle_deg)
        return np.stack([range_m * np.sin(angle), range_m * np.cos(angle), 0 * angle * range_m], -1)

    def errors(aperture):
        grid = np.meshgrid(np.arange(-80, 80.1, 0.5), np.arange(0.3, 8, 0.02))
        # The published model has phases only.
        responses = np.exp(1j * np.angle(aperture.steering(place(*grid)).reshape(-1, 9)))
        best = [music.null_spectrum(responses, music.signal_subspace(x, 1)).argmin() for x in captures]
        return [
            np.sqrt(np.mean((axis.ravel()[best] - true) ** 2))
            for axis, true in zip(grid, (angles, ranges), strict=True)
        ]

    reference = captures[np.argmin(abs(angles) + abs(ranges - 1.5))]
    bare = Aperture(panel, wavelength)
    gains = element_gains(music.signal_subspace(reference, 1)[:, 0], bare.steering(place(0.0, 1.5)))
    angle_deg, range_m = errors(Aperture(panel, wavelength, element_gains=gains))
    assert angle_deg <= 3
    assert range_m <= 0.16
    assert errors(bare)[1] > 3 * range_m
