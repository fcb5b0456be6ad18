"""Calibrating and tracking through real GNU Radio and a time-domain air, against the direct twin.

python -m tests.hwif.drivers.gnuradio.end_to_end EXAMPLE ELEMENTS_PER_CHAIN SECONDS SEED...
"""

import sys
import threading
import time
from dataclasses import replace

import numpy as np

from hwif.drivers.gnuradio import create
from tests.hwif.drivers.gnuradio.bench import EXAMPLES
from tests.hwif.drivers.gnuradio.gnuradio_python import flowgraph
from tests.hwif.drivers.gnuradio.sdr import Sdr, node_of
from tests.rig import drive, error_m, scene
from twin.calibrate import calibrate
from twin.control import Controller, Settings
from twin.control.settings import FrameSection
from twin.node import Body, ImpairmentsSection, Twin
from twin.node.motion import Circle

REFLECTOR_M = 0, 1.5, 0.75
CIRCLE = Circle(np.array([0.5, 2.8, 1.1]), 0.7, 0.5, np.radians(20))
WIDE = FrameSection(dwell=1, blocks_per_s=50, subcarriers=128, spacing_hz=7.68e6)


def set_up(name, elements):
    """Fewer elements than the paper's calibrate sooner. They stand wider apart, and see a larger target."""
    node = node_of(name, elements_per_chain=elements, element_spacing_wavelengths=min(25.6 / elements, 0.5))
    target = Body(CIRCLE, -20 + 20 * np.log10(128 / elements))
    return node, target, WIDE if name == "ofdm" else FrameSection()


def score(updates, target):
    """The share of the blocks with a track after the first, and its RMS error in those."""
    errors_m = np.array([error_m(update, target) for update in updates])
    errors_m = errors_m[np.argmax(errors_m < 0.25) :]
    return (errors_m < 0.25).mean(), np.sqrt(np.mean(errors_m[errors_m < 0.25] ** 2))


def on_the_twin(name, elements, duration_s, seed, aligned=False):
    node, target, frame = set_up(name, elements)
    faults = ImpairmentsSection() if aligned else ImpairmentsSection(chain_phase_deg=180, chain_gain_db=1)
    settings = Settings(frame)
    if not aligned:
        with Twin(node, scene(), faults, seed=seed) as empty:
            found = calibrate(empty, REFLECTOR_M, frame=frame.fitted(empty.capabilities()))
        settings = replace(settings, calibration=found)
    with Controller(Twin(node, scene(target), faults, seed=seed), settings, "lockstep", seed) as loop:
        return score(drive(loop, round(duration_s * frame.blocks_per_s)), target)


def on_the_sdr(name, elements, duration_s, seed):
    """The score, and the blocks lost. The bench's clock waits for the controller."""
    (node, target, frame), rng = set_up(name, elements), np.random.default_rng(seed)
    delay, fractions = int(rng.integers(600, 1400)), rng.uniform(-0.5, 0.5, 2)
    places = {"element_step_m": [0, 0, node.element_spacing_wavelengths * node.wavelength_m]}
    # As the twin declares: this room has no clutter.
    declared = {"chain_variance": 2, "clutter": False}
    with (
        Sdr(
            name, node, scene(), delay=delay, fractions=fractions, seed=seed, aligned=False, speed=4
        ) as bench,
        flowgraph("--air", *bench.endpoints, "--samples-per-symbol", str(bench.step)) as endpoints,
        create(bench.settings(endpoints, tx=places, rx=places, tolerances=declared), EXAMPLES) as driver,
    ):

        def place(there):
            bench.reflector_m = REFLECTOR_M if there else None

        found = calibrate(driver, REFLECTOR_M, place, frame=frame.fitted(driver.capabilities()))
        bench.bodies += (target,)
        with Controller(driver, Settings(frame, calibration=found), "realtime", seed) as loop:
            bench.permit = threading.Semaphore(0)
            updates, designs_s, deadline = [], [0.06], time.monotonic() + 900
            while len(updates) < duration_s * frame.blocks_per_s:
                assert time.monotonic() < deadline
                bench.speed = min(0.5, 0.02 / np.median(designs_s[-5:]))
                bench.permit.release()
                updates += loop.step(timeout_s=0.3)
                designs_s += [redesign.wall_ms / 1e3 for redesign in loop.take_redesigns()]
    assert not bench.controller.rf_on
    return *score(updates, target), sum(update.lost for update in updates)


if __name__ == "__main__":
    for each in sys.argv[4:]:
        case = sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), int(each)
        (held, rmse_m, lost), twin_m = on_the_sdr(*case), on_the_twin(*case)[1]
        print(
            f"seed {each}: {lost} lost, held {held:.1%}, {1e3 * rmse_m:.2f} mm; "
            f"the twin {1e3 * twin_m:.2f} mm, aligned {1e3 * on_the_twin(*case, aligned=True)[1]:.2f} mm",
            flush=True,
        )
