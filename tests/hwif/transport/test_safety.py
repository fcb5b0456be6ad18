"""TX goes off when it must, stays on when it may, and only the right client commands it."""

import dataclasses
import gc
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest

import hwif
from tests.hwif.fake import ANY_PORT, FRAME, Fake, beams, served, until

CONTROLLER = """
import ctypes, os, sys, hwif
from tests.hwif.fake import FRAME
client = hwif.Client(sys.argv[1], connect_timeout_s=20)
client.start(FRAME, sys.argv[2])
client.set_tx(True)
print("on", flush=True)
ms = int(input())
# PyDLL keeps the GIL during the call.
ctypes.PyDLL("kernel32").Sleep(ms) if os.name == "nt" else ctypes.PyDLL(None).usleep(1000 * ms)
print(client.read(1, 0)[0].symbols.any(), flush=True)
input()
"""


@pytest.fixture
def controller(stack):
    """Gives a controller in its own process that has switched a driver's TX on."""

    def controller(driver, clock):
        endpoint = stack.enter_context(served(driver)).endpoint
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        command = [sys.executable, "-c", CONTROLLER, endpoint, clock]
        process = stack.enter_context(subprocess.Popen(command, cwd=Path(__file__).parents[3], **pipes))
        stack.callback(process.kill)
        assert process.stdout.readline() == "on\n"
        return process, endpoint

    return controller


def transmitting(client, clock="lockstep"):
    client.start(FRAME, clock)
    client.set_beams(beams(0.1))
    client.set_tx(True)
    return client


def test_the_server_checks_frames_beams_and_its_own_power_limit(connect):
    driver = Fake()
    client = transmitting(connect(driver, max_power_w=0.25))
    assert client.capabilities().max_power_w == 0.25
    with pytest.raises(hwif.RefusedError, match=r"limit of 0\.25 W"):
        client.set_beams(beams(0.3))
    with pytest.raises(hwif.RefusedError, match="codebook"):
        client.set_beams(dataclasses.replace(beams(0.1), tx=beams().tx / 2))
    with pytest.raises(hwif.RefusedError, match="symbols"):
        client.start(dataclasses.replace(FRAME, symbols=7), "lockstep")
    assert driver.tx_on
    assert (client.read(1, 0)[0].beams.precoder == beams(0.1).precoder).all()
    assert connect(Fake(), max_power_w=5.0).capabilities().max_power_w == 1.0


def test_a_second_controller_waits_for_the_first(connect):
    driver = Fake()
    first = transmitting(connect(driver))
    second = connect(first.endpoint)
    with pytest.raises(hwif.LinkError, match="Another controller"):
        second.start(FRAME, "lockstep")
    assert driver.tx_on
    first.close()
    assert not driver.tx_on
    assert second.start(FRAME, "lockstep") == 0


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_a_driver_exception_switches_tx_off_and_is_reported(connect, clock):
    driver = Fake()
    client = transmitting(connect(driver), clock)
    driver.error = ZeroDivisionError("a bug")
    with pytest.raises(hwif.FrontEndError, match="ZeroDivisionError: a bug"):
        until(lambda: not client.read(100, 30))
    assert not driver.tx_on
    driver.error = None
    assert transmitting(client, clock).read(1, 30)


def test_tx_goes_off_even_if_stop_fails(connect):
    class Broken(Fake):
        def stop(self):
            if self.error:
                raise self.error

    driver = Broken()
    client = transmitting(connect(driver))
    driver.error = OSError("unplugged")
    with pytest.raises(hwif.FrontEndError, match="unplugged"):
        client.stop()
    assert not driver.tx_on
    driver.error = None


def test_a_block_that_cannot_be_sent_is_a_driver_failure(connect):
    driver = Fake()
    client = transmitting(connect(driver))
    driver.clips = lambda sequence: None
    with pytest.raises(hwif.FrontEndError, match=r"blocks\.clipped must be true or false"):
        client.read(1, 0)
    assert not driver.tx_on


def test_ctrl_c_switches_tx_off(connect):
    class Pressed(threading.Event):
        def is_set(self):
            if driver.tx_on:
                raise KeyboardInterrupt
            return False

    driver = Fake()
    with hwif.Server(driver, ANY_PORT) as server:
        thread = threading.Thread(target=transmitting, args=(connect(server.endpoint),))
        thread.start()
        with pytest.raises(KeyboardInterrupt):
            server.serve(Pressed())
        assert not driver.tx_on
        thread.join()


def test_closing_the_server_closes_the_driver(connect):
    driver = Fake()
    with served(driver) as server:
        transmitting(connect(server.endpoint))
        server.close()
        assert driver.closed
        assert not driver.tx_on


def test_a_forgotten_client_lets_go():
    driver = Fake()
    with served(driver) as server:
        transmitting(hwif.Client(server.endpoint))
        gc.collect()
        until(lambda: not driver.tx_on)


@pytest.mark.parametrize(("clips", "last"), [(lambda n: True, 99), (lambda n: n % 10 != 0, 124)])
def test_sustained_clipping_switches_tx_off_and_says_why(connect, clips, last):
    driver = Fake()
    driver.clips = clips
    client = transmitting(connect(driver))
    client.read(last - 2, 0)
    assert driver.tx_on
    assert client.read(3, 0)[-1].sequence == last
    assert not driver.tx_on
    for call in (lambda: client.read(1, 0), lambda: client.set_tx(True)):
        with pytest.raises(hwif.FrontEndError, match="clipped for 1 s") as caught:
            call()
        assert caught.type is hwif.FrontEndError


@pytest.mark.parametrize(("steerable", "every"), [(True, 5), (False, 1)])
def test_brief_or_recorded_clipping_is_left_alone(connect, steerable, every):
    driver = Fake(steerable=steerable)
    driver.clips = lambda sequence: sequence % every == 0
    assert len(transmitting(connect(driver)).read(1000, 0)) == 1000
    assert driver.tx_on


def test_an_idle_controller_keeps_a_radiating_front_end_but_not_its_tx(connect):
    driver = Fake(radiates=True)
    client = transmitting(connect(driver), "realtime")
    until(lambda: not driver.tx_on)
    assert client.read(1, 30)
    assert driver.tx_on


def test_a_lockstep_controller_may_hold_the_gil_but_not_be_frozen(controller):
    driver = Fake()
    process, _ = controller(driver, "lockstep")
    print(1200, file=process.stdin)
    assert process.stdout.readline() == "True\n"
    psutil.Process(process.pid).suspend()
    until(lambda: not driver.tx_on)


def test_a_hung_controller_loses_a_radiating_front_end(controller):
    driver = Fake(radiates=True)
    process, _ = controller(driver, "realtime")
    print(60_000, file=process.stdin)
    until(lambda: not driver.tx_on)


def test_a_killed_controller_makes_way_for_the_next(controller, connect):
    driver = Fake()
    process, endpoint = controller(driver, "lockstep")
    process.kill()
    until(lambda: not driver.tx_on)
    assert connect(endpoint).start(FRAME, "lockstep") == 0
