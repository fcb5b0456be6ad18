"""Instruments that stop reading, or never stop talking."""

import socket
import threading
from contextlib import contextmanager, suppress

import numpy as np
import pytest

pytest.importorskip("pyvisa_py", reason="the scpi extra is not installed")

from hwif import Beams, FrontEndError
from hwif.drivers.gnuradio import stream
from hwif.drivers.gnuradio.instrument import Instrument
from hwif.drivers.gnuradio.settings import Settings
from tests.hwif.drivers.gnuradio.bench import EXAMPLES, example
from tests.hwif.drivers.gnuradio.test_driver import light, read_to, rig, table, until


@contextmanager
def unattended():
    """An instrument's port on which nothing reads, and the driver's end of it."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        server.settimeout(60)
        keys = example()
        keys["scpi"] |= {"resource": f"TCPIP::127.0.0.1::{server.getsockname()[1]}::SOCKET", "timeout_s": 0.2}
        keys["tx"]["elements_per_chain"] = keys["rx"]["elements_per_chain"] = 2048
        settings = Settings.model_validate(keys)
        declared = settings.capabilities(EXAMPLES)
        yield server, Instrument(settings.scpi, declared), declared


def heard(server):
    with server.accept()[0] as connection, connection.makefile("rb") as file:
        return file.read().decode().split("\n")


def stall(controller, prefix):
    """The connection that next sends `prefix` is not read again until the returned event is set."""
    obey, stalled, resume = controller.obey, threading.Event(), threading.Event()

    def stalling(line):
        if line.startswith(prefix) and not stalled.is_set():
            stalled.set()
            resume.wait(120)
        return obey(line)

    controller.obey = stalling
    return stalled, resume


def test_a_table_too_large_for_the_buffers_times_out_and_rf_off_gets_a_new_connection():
    with unattended() as (server, instrument, declared):
        gains = np.full((64, declared.tx.elements, declared.tx.links), -1j)
        with pytest.raises(FrontEndError, match="stopped reading"):
            instrument.load(Beams(gains, np.zeros((64, 2), complex), gains))
        with pytest.raises(FrontEndError, match="does not answer"):
            instrument.make_safe()
        server.accept()[0].close()
        assert heard(server)[:2] == ["*CLS", "OUTP OFF"]


def test_an_rf_on_that_is_obeyed_late_is_followed_by_rf_off():
    with unattended() as (server, instrument, _):
        with pytest.raises(FrontEndError, match="timed out"):
            instrument.switch(True)
        assert [line for line in heard(server) if "OUTP" in line] == ["OUTP ON", "OUTP OFF"]


@pytest.mark.parametrize("piece", [b"0", b"0" * 9999], ids=["trickle", "flood"])
def test_an_answer_without_an_end_is_given_up(piece):
    def babble():
        with server.accept()[0] as connection, suppress(OSError):
            while not done.wait(0.002):
                connection.sendall(piece)

    with unattended() as (server, instrument, _):
        done, thread = threading.Event(), threading.Thread(target=babble)
        thread.start()
        try:
            with pytest.raises(FrontEndError, match="does not answer"):
                instrument.position()
        finally:
            done.set()
            thread.join()


@pytest.mark.parametrize("how", ["set_tx", "stop"])
def test_rf_off_overtakes_a_load_that_is_stuck(how):
    with rig(scpi={"timeout_s": 60}) as (bench, driver):
        light(driver)
        stalled, resume = stall(bench.controller, "TABL:TX")
        driver.set_beams(table(driver, 2))
        assert stalled.wait(60)
        thread = threading.Thread(target=driver.stop if how == "stop" else lambda: driver.set_tx(False))
        thread.start()
        until(lambda: not bench.controller.rf_on)
        # The first connection is still stuck, and has not been given up.
        assert sum(line.startswith("TABL:COMM ") for line in bench.controller.heard) == 1
        resume.set()
        thread.join()
        if how == "set_tx":
            driver.set_tx(True)
            until(lambda: bench.controller.rf_on and read_to(driver, 0)[-1].symbols.any())


def test_stop_does_not_wait_for_a_thread_that_hangs(monkeypatch):
    release = threading.Event()
    with rig(samples={"timeout_s": 2}) as (bench, driver):
        light(driver)
        with monkeypatch.context() as patch:
            patch.setattr(stream, "_SCPI_WAITS_AT_STOP", 0)
            patch.setattr(stream, "_JOIN_MARGIN_S", -1.9)
            patch.setattr(Instrument, "make_safe", lambda self: (release.wait(120), self.close()))
            with pytest.raises(FrontEndError, match=r"did not confirm RF-off.*by hand"):
                driver.stop()
        driver.stop()
        release.set()
        assert not bench.controller.rf_on
