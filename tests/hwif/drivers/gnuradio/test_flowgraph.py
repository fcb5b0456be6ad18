"""Through real GNU Radio, with the example flowgraph in the sample path."""

import threading
import time

import numpy as np
import pytest
import zmq

pytest.importorskip("pyvisa_py", reason="the scpi extra is not installed")

from hwif.drivers.gnuradio import create
from tests.hwif.drivers.gnuradio.bench import EXAMPLES, Bench
from tests.hwif.drivers.gnuradio.end_to_end import on_the_sdr
from tests.hwif.drivers.gnuradio.gnuradio_python import flowgraph, needs_gnuradio
from tests.rig import drive, error_m, scene
from twin.control import Controller, Settings
from twin.node import Body, NodeSection, Twin
from twin.node.motion import Circle

pytestmark = needs_gnuradio
# The lab scenario's circle.
TARGET = Body(Circle(np.array([0.5, 2.8, 1.1]), 0.7, 0.5, np.radians(20)))
BLOCKS = 490


def score(updates):
    """When the track began, the share of blocks that held it from then on, and its RMS error in those."""
    errors_m = np.array([error_m(update, TARGET) for update in updates])
    first = int(np.argmax(errors_m < 0.25))
    held = errors_m[first:] < 0.25
    return updates[first].block.time_s, held.mean(), np.sqrt(np.mean(errors_m[first:][held] ** 2))


def on_the_twin(seed=0):
    with Controller(Twin(NodeSection(), scene(TARGET), seed=seed), Settings(), "lockstep", seed) as loop:
        return drive(loop, BLOCKS)


def on_the_bench(seed=0, paced=True, exact=True, blocks=BLOCKS):
    """When paced, the bench's clock waits for the controller, and slows down as far as its designs do.

    When exact, the settings know the loop's gain and declare no error, as the twin does.
    """
    changes = {"tolerances": {"clutter": not exact}}
    loop_gain = 1 if exact else 0.9 * np.exp(2j * np.pi * np.random.default_rng(seed).random())
    with (
        Bench(NodeSection(), scene(TARGET), delay=731 + 97 * seed, seed=seed, loop_gain=loop_gain) as bench,
        flowgraph("--air", *bench.endpoints) as endpoints,
        create(bench.settings(endpoints, **changes), EXAMPLES) as driver,
        Controller(driver, Settings(), "realtime", seed) as loop,
    ):
        bench.permit = threading.Semaphore(0) if paced else None
        updates, designs_s, deadline = [], [0.06], time.monotonic() + 600
        while len(updates) < blocks:
            assert time.monotonic() < deadline
            if paced:
                bench.speed = min(0.5, 0.02 / np.median(designs_s[-5:]))
                bench.permit.release()
            updates += loop.step(timeout_s=0.3)
            designs_s += [redesign.wall_ms / 1e3 for redesign in loop.take_redesigns()]
    assert not bench.controller.rf_on
    assert bench.peak_power_w <= 10**-0.6 * 1.001
    return updates


def test_the_unchanged_controller_tracks_about_as_well_as_on_the_twin():
    # One run's RMSE scatters by 13% on either side, so the errors of three are pooled.
    bench_m, twin_m = [], []
    for seed in range(3):
        updates = on_the_bench(seed)
        acquired_s, held, rmse_m = score(updates)
        assert acquired_s < 2
        assert held >= 0.98
        assert not any(update.lost for update in updates)
        bench_m.append(rmse_m)
        twin_m.append(score(on_the_twin(seed))[2])
    assert np.linalg.norm(bench_m) <= 1.5 * np.linalg.norm(twin_m)


def test_a_moving_target_is_tracked_when_the_loops_gain_is_unknown():
    acquired_s, held, rmse_m = score(on_the_bench(exact=False, blocks=120))
    assert acquired_s < 1
    assert held >= 0.98
    assert rmse_m < 0.015


@pytest.mark.parametrize(("example", "most_m"), [("usrp", 0.015), ("ofdm", 0.006)])
def test_unknown_chains_behind_real_filters_are_calibrated_and_track(example, most_m):
    # Runs long enough to compare with the twin take minutes; `end_to_end` makes them as a script.
    held, rmse_m, lost = on_the_sdr(example, 8, 1.4, seed=1)
    assert lost == 0
    assert held >= 0.98
    assert rmse_m < most_m


def test_the_example_runs_with_no_hardware():
    sent = np.random.default_rng(0).normal(size=(3000, 4)).astype("<f4").view("<c8")
    with (
        flowgraph("--rx-chains", "3") as (tx_endpoint, rx_endpoint),
        zmq.Context() as context,
        context.socket(zmq.PUSH) as out,
        context.socket(zmq.PULL) as back,
    ):
        out.linger, out.sndtimeo, back.rcvtimeo = 0, 60_000, 60_000
        out.bind(tx_endpoint)
        back.connect(rx_endpoint)
        out.send(sent.tobytes())
        received = b""
        while len(received) < len(sent) * 3 * 8:
            received += back.recv()
    assert np.array_equal(np.frombuffer(received, "<c8").reshape(-1, 3).T, [sent.sum(1)] * 3)
