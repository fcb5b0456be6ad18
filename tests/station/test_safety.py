"""A station beside a front end that radiates."""

import os
import sys
import time
from contextlib import ExitStack

import pytest

from tests.hwif.fake import served
from tests.rig import scene
from tests.station.rig import PATIENCE_S, SCENARIO, fdtwin_gui, radio_at, until
from twin.control.settings import DesignSection, Settings
from twin.node import NodeSection, Twin
from twin.scenario import load
from twin.station import StationClient, StationError
from twin.station.power_cap import PowerCap, highest_power_dbm
from twin.station.viewer import Viewer


def when(station, condition):
    return station.wait_for(lambda news: condition(news.status), PATIENCE_S, extras=()).status


def test_a_window_starts_disarmed_reports_what_radiates_and_a_lost_link_disarms(tmp_path):
    with ExitStack() as serving, ExitStack() as stack:
        radio = serving.enter_context(radio_at())
        options = ("--connect", radio.endpoint, "--set", "design.max_power_dbm=10")
        process = stack.enter_context(fdtwin_gui(tmp_path, *options))
        station = stack.enter_context(StationClient(process.endpoint))
        status = when(station, lambda status: status.tx == "off" and status.blocks > 10)
        assert True not in radio.switched
        assert (status.source, status.radiated_w) == ("remote", 0)
        assert status.arming == f"radio at {radio.endpoint} radiate up to 10 dBm"

        station.configure(max_power_dbm=13)
        with pytest.raises(StationError, match="changed"):
            station.set_tx(True, seen=status.arming)
        station.set_tx(True, seen=when(station, lambda status: not status.pending).arming)
        # The first table is a faint sounding of the room.
        assert when(station, lambda status: status.radiated_w > 1e-4).radiated_w == pytest.approx(
            0.02, rel=0.01
        )

        radio.thawed.clear()
        assert when(station, lambda status: status.tx == "not confirmed").tx_on
        serving.close()
        when(station, lambda status: status.link_error and not status.tx_on)
        with pytest.raises(StationError, match="link is down"):
            station.set_tx(True)
        again = serving.enter_context(radio_at(radio.endpoint))
        blocks = when(station, lambda status: status.tx == "off").blocks
        when(station, lambda status: status.blocks > blocks + 10)
        assert True not in again.switched


def test_only_a_window_that_stays_open_has_to_be_armed(monkeypatch):
    monkeypatch.setattr("twin.station.viewer.has_display", lambda: True)
    assert [viewer.attended for viewer in (Viewer(), Viewer(False), Viewer(after_s=0))] == [
        True,
        False,
        False,
    ]


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    folder = tmp_path_factory.mktemp("station")
    with fdtwin_gui(folder, "--no-window") as process, StationClient(process.endpoint) as station:
        station.output = process.output
        yield station


def test_a_front_end_that_radiates_nothing_needs_no_arming(station):
    with served(Twin(NodeSection(), scene())) as server:
        when(station, lambda status: status.tx == "on")
        station.connect(server.endpoint, needs_arming=True)
        status = when(station, lambda status: status.tx == "on")
        assert (status.front_end, status.arming) == (server.endpoint, "")
        station.open_scenario("static")


def test_no_recording_scenario_or_event_raises_the_power_that_was_set(station, tmp_path):
    station.record(tmp_path / "loud")
    begun = when(station, lambda status: status.blocks).blocks
    when(station, lambda status: status.blocks > begun + 10)
    station.stop_recording()
    station.configure(max_power_dbm=0, max_peb_m=0.5)
    station.open_recording(tmp_path / "loud")
    assert when(station, lambda status: status.source == "recording").design["max_power_dbm"] == 24
    with radio_at() as radio, radio_at() as other:
        station.connect(radio.endpoint)
        status = when(station, lambda status: status.tx == "on")
        assert (status.design["max_power_dbm"], status.design["max_peb_m"]) == (0, 0.5)

        rising = '[[events]]\ntime_s = 0\nkind = "set"\ndesign = { max_power_dbm = 27 }'
        (tmp_path / "rising.toml").write_text(SCENARIO + rising)
        station.open_scenario(tmp_path / "rising.toml")
        station.connect(other.endpoint, needs_arming=True)
        when(station, lambda status: status.tx == "off" and status.blocks > 10)
        assert True not in other.switched
        station.restart()
        assert when(station, lambda status: status.tx == "off").design["max_power_dbm"] == 0
        assert max(radio.powers_w + other.powers_w) == pytest.approx(1e-3, rel=1e-3)


def test_a_schedule_may_lower_a_limit_on_another_front_end_and_never_raise_it():
    schedule = ((1.0, {"max_power_dbm": 5}), (2.0, {"max_power_dbm": 20, "max_si_dbm": 0, "period_s": 1}))
    settings = Settings(design=DesignSection(max_power_dbm=10), schedule=schedule)
    assert highest_power_dbm(settings) == 20
    assert PowerCap().handed_over(settings).schedule == (
        (1.0, {"max_power_dbm": 5}),
        (2.0, {"max_power_dbm": 10, "max_si_dbm": -30, "period_s": 1}),
    )


def test_an_opened_scenario_shows_its_warnings_harmlessly_and_is_saved_without_expect(station, tmp_path):
    path = tmp_path / ("far.toml" if sys.platform == "win32" else "far\x1b]0;x\x07.toml")
    path.write_text("format = 1\n[[targets]]\nposition_m = [0, 30, 1]\n[expect]\ntracks = { max = 0 }")
    before_s, elapsed_s = time.time(), when(station, bool).elapsed_s
    station.open_scenario(path)
    with StationClient(station.endpoint) as late:
        news = late.watch(PATIENCE_S)
    (warning,) = (event for event in news.events if "outside the search volume" in event.text)
    assert before_s <= warning.wall_s <= time.time()
    assert elapsed_s <= news.status.since_s <= news.status.elapsed_s
    until(lambda: "outside the search volume" in station.output())
    assert time.strftime("%H:%M:%S", time.localtime(warning.wall_s)) in station.output()
    assert not {"\x1b", "\x07"} & set(station.output())
    station.save_scenario(tmp_path / "saved.toml")
    assert load(tmp_path / "saved.toml").expect == {}


@pytest.mark.parametrize("command", ["save_scenario", "record", "open_scenario", "open_recording", "connect"])
def test_a_bad_path_is_refused_and_the_controller_goes_on(station, tmp_path, command):
    names = ["a\0b.toml", "a.toml\0", "x" * 5000 + ".toml", "\udcff.toml"]
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe.toml")
        os.mkfifo(tmp_path / "pipe.toml.sigmf-meta")
        names.append("pipe.toml")
    keywords = {"overwrite": True} if command in ("save_scenario", "record") else {}
    for name in names:
        with pytest.raises(StationError) as refusal:
            getattr(station, command)(f"{tmp_path}/{name}", **keywords)
        assert "did not answer" not in str(refusal.value)
        assert "failed (" not in str(refusal.value)
    station.configure(max_peb_m=0.02)
