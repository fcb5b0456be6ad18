import functools
import socket
import sys
from dataclasses import replace

import numpy as np
import pytest
import zmq
from typer.testing import CliRunner

import hwif
import hwif.drivers
import twin.cli.conform
import twin.scenario
import twin.session
from tests.hwif.drivers.rig import BENCH, Variant, install
from tests.hwif.fake import Fake, capabilities, served
from twin.cli.app import app
from twin.cli.driver_config import open_driver


def fdtwin(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    return result.exit_code, result.output


@pytest.fixture
def folder(tmp_path, monkeypatch):
    install(tmp_path, "bench", "bench:create", BENCH)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FDTWIN_KEYS", raising=False)
    yield tmp_path
    for name in ("bench", "odd"):
        sys.modules.pop(name, None)


@pytest.fixture
def nowhere():
    """An endpoint whose port is ours, and where nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{holder.getsockname()[1]}"


def quick(**changes):
    return Variant({"elements_per_chain": 32}, **{"clocks": ("lockstep",)} | changes)


def test_drivers_are_found_by_entry_point(folder):
    assert {"bench", "gnuradio", "replay", "twin"} <= set(hwif.drivers.names())
    with hwif.drivers.create("twin", {"node": {"tx_chains": 3}}) as driver:
        assert driver.capabilities().tx.chains == 3
    code, text = fdtwin("serve", "--driver", "bnech")
    assert code == 2
    assert "Did you mean bench?" in text
    assert "gnuradio, replay, twin" in text


def test_settings_come_from_the_file_and_then_from_set(folder):
    (folder / "b.toml").write_text("format = 1\ngap_m = 0.3\nmax_power_w = 0.1", encoding="utf-16")
    declared = open_driver("bench", folder / "b.toml", ["max_power_w=0.2"]).capabilities()
    assert (declared.rx.positions_m[0, 0], declared.max_power_w) == (0.15, 0.2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("gap_m = 1", "b.toml: format: this key is required"),
        ('format = "1"', "without quotes"),
        ("format = 2", "reads format = 1, not 2"),
        ("format = 1\ngap = 1", "b.toml: gap: unknown key. Did you mean gap_m?"),
        ("format = 1\ngap_m = -1", "b.toml: gap_m: -1 is not allowed; use a value above 0"),
        ("format = 1\ngap_m = 0,5", "Use a decimal point"),
    ],
)
def test_a_bad_file_is_named_with_its_key_and_remedy(folder, text, words):
    (folder / "b.toml").write_text(text)
    code, said = fdtwin("serve", "--driver", "bench", "--config", "b.toml")
    assert code == 2
    assert words in said


@pytest.mark.parametrize(
    ("source", "status", "words"),
    [
        (
            "import absent_sdk.core",
            2,
            "needs absent_sdk, which is not installed. Run: pip install absent-sdk",
        ),
        ("def create(*_): import absent_visa", 2, 'pip install "absent-visa>=1" "absent-backend"'),
        ("def create(*_): raise ValueError('port: use 1 to 4.')", 2, "without --config: port: use 1 to 4."),
        ("def create(*_): pass", 2, "returned NoneType"),
        ("def create(*_): raise TimeoutError('no reply')", 3, "TimeoutError: no reply"),
        ("from tests.hwif.fake import Fake\ndef create(*_): return Fake(settle=-1)", 3, "settle is -1"),
    ],
)
def test_a_driver_that_cannot_open_says_why(folder, source, status, words):
    needs = "".join(
        f"Requires-Dist: {line}; extra == 'scpi'\n" for line in ("absent-visa>=1", "absent-backend")
    )
    install(folder, "odd", "odd:create", source, needs)
    code, said = fdtwin("serve", "--driver", "odd")
    assert code == status
    assert words in said


PLACES = capabilities().tx.positions_m


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"carrier_hz": 120.0}, "not gigahertz"),
        ({"sample_rate_hz": np.nan}, "sample_rate_hz is nan"),
        ({"max_power_w": np.inf}, "max_power_w is inf"),
        ({"chain_noise_w": -84.0}, "not dBm"),
        ({"full_scale_w": np.nan}, "full_scale_w"),
        ({"load_s": None}, "load_s is None"),
        ({"min_dwell": 2.5}, "whole number"),
        ({"clocks": "realtime"}, "tuple"),
        ({"tolerances": hwif.Tolerances(si_variance=-20)}, "not decibels"),
        ({"tx": hwif.Panel(PLACES.T, 2)}, r"shape \(3, 8\)"),
        ({"tx": hwif.Panel(PLACES.tolist(), 2)}, "not an array"),
        ({"tx": hwif.Panel(PLACES * np.nan, 2)}, "NaN"),
        ({"tx": hwif.Panel(PLACES[:, [0, 2, 1]], 2)}, "off the xz-plane"),
        ({"tx": hwif.Panel(PLACES * 0, 2)}, "two elements in one place"),
        ({"rx": hwif.Panel(PLACES, 2)}, "A TX element and an RX element"),
        ({"tx": hwif.Panel(PLACES, 3)}, "divides the 8 elements"),
        ({"tx": hwif.Panel(PLACES, 0)}, "at least 1"),
        ({"tx": hwif.Panel(PLACES, 2, "fda")}, "Use 8"),
        ({"tx": hwif.Panel(PLACES, 2, "dma")}, "fcps, pcps"),
        ({"tx": hwif.Panel(PLACES, 2, feed=np.ones(4, complex))}, "8 complex gains"),
        ({"tx": hwif.Panel(PLACES, 2, feed=np.zeros(8, complex))}, "holds 0"),
        ({"tx": hwif.Panel(PLACES, 2, phase_range_deg=2 * np.pi)}, "not radians"),
        ({"tx": hwif.Panel(PLACES, 2, phase_bits=0)}, "1 to 16"),
    ],
)
def test_impossible_capabilities_are_named(changes, words):
    with pytest.raises(hwif.FrontEndError, match=words):
        hwif.check_capabilities(replace(capabilities(), **changes))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["serve", "--bind", "tcp://0.0.0.0:5555"], "--insecure"),
        (["serve", "--max-power-dbm", "nan"], "--max-power-dbm is nan"),
        (["serve", "--keys", "absent.key"], "absent.key"),
        (["serve", "lab", "--driver", "replay"], "only the twin"),
        (["serve", "--driver", "bench", "--config", "absent.toml"], "absent.toml"),
        (["conform"], "either"),
        (["conform", "5555"], "tcp://HOST:PORT"),
        (["conform", "--driver", "bench", "--frame", 201, 4, 5, 100], "multiple of"),
    ],
)
def test_bad_arguments_open_no_socket(folder, monkeypatch, arguments, words):
    monkeypatch.setattr(zmq, "Context", None)
    code, said = fdtwin(*arguments)
    assert code == 2
    assert words in said


def test_conform_gives_its_verdict_as_its_exit_status(nowhere, monkeypatch):
    for driver, options, status, words in (
        (quick(), [], 0, "19 passed, 0 failed"),
        (quick(max_subcarriers=1), [], 0, "no wide frame was tried.\n11 passed, 0 failed"),
        (Fake(clocks=("lockstep",)), [], 1, "FAIL  blocks"),
        (quick(chain_noise_w=0.0), [], 1, "chain_noise_w is 0"),
        (quick(radiates=True), [], 2, "no terminal"),
        (quick(radiates=True), ["--no-tx"], 0, "10 skipped"),
        (quick(radiates=True), ["--yes"], 0, "0 skipped"),
    ):
        with served(driver) as server:
            code, said = fdtwin("conform", server.endpoint, *options)
        assert code == status
        assert words in said
    monkeypatch.setattr(twin.cli.conform, "_CONNECT_S", 0.1)
    assert fdtwin("conform", nowhere)[0] == 3


def test_conform_leaves_another_controller_alone():
    with served(driver := Fake()) as server, hwif.Client(server.endpoint, connect_timeout_s=20) as holder:
        holder.start(hwif.Frame(), "lockstep")
        holder.set_tx(True)
        code, said = fdtwin("conform", server.endpoint)
        assert (code, driver.tx_on) == (3, True)
        assert "Another controller" in said


def test_a_recording_conforms_as_far_as_it_can(folder):
    twin.scenario.play("empty", overrides=["duration_s=0.6", "node.elements_per_chain=8"], record="take")
    code, said = fdtwin("conform", "--driver", "replay", "--set", "recording=take.sigmf-meta")
    assert code == 0
    assert "7 passed, 0 failed, 14 skipped" in said


def test_run_exits_3_at_a_front_end_that_never_answers(nowhere, monkeypatch):
    monkeypatch.setattr(twin.session, "play", functools.partial(twin.session.play, retry_s=0.1))
    code, said = fdtwin("run", "empty", "--connect", nowhere)
    assert code == 3
    assert f"No front end answers at {nowhere}" in said


@pytest.mark.parametrize("command", [["conform"], ["run", "empty", "--connect"]])
def test_a_version_mismatch_exits_3_and_names_both(monkeypatch, command):
    monkeypatch.setattr("hwif.transport.client.VERSION", 2)
    with served(Fake()) as server:
        code, said = fdtwin(*command, server.endpoint)
    assert code == 3
    assert "speaks version 1 of the protocol, and this client version 2" in said


def test_commands_take_keys_from_the_environment(folder, monkeypatch):
    assert fdtwin("keys", "k")[0] == 0
    assert fdtwin("keys", "k")[0] == 2
    short = ["run", "empty", "--set", "duration_s=0.03", "--set", "node.elements_per_chain=32"]
    with served(quick(), keys=hwif.load_keys("k/server.key")) as server:
        assert fdtwin("conform", server.endpoint)[0] == 3
        assert fdtwin("conform", server.endpoint, "--keys", "k/client.key")[0] == 0
        monkeypatch.setenv("FDTWIN_KEYS", "k/client.key")
        assert fdtwin(*short, "--connect", server.endpoint)[0] == 0
        # The command's own twin has no keys, and must not be offered any.
        assert fdtwin(*short)[0] == 0
        monkeypatch.setenv("FDTWIN_KEYS", "k/server.key")
        for command in (short, ["gui", "--no-window", "--after", 0], ["calibrate"]):
            code, said = fdtwin(*command, "--connect", server.endpoint)
            assert code == 2
            assert "FDTWIN_KEYS: These are a server's keys" in said
