"""The console on a wide frame, with telemetry from a short run in lockstep."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from PySide6.QtCore import QSettings

from gui import panels
from gui.models.maps import PHI, RANGE, Cut, Mapper
from gui.models.ranging import aliased
from hwif import Tolerances
from tests.independent import Independent, straight
from tests.station.rig import bare_station
from twin.physics import Band, Radio
from twin.physics.fisher import peb
from twin.physics.geometry import to_cartesian
from twin.scenario import Session, load
from twin.station import Estimate, Setup, Status, Target
from twin.station.protocol import RANGE_DOPPLER

VELOCITY_M_S = np.array([0.0, 1.0, 0.0])
PATH = straight((1.2, 2.6, 1.0), VELOCITY_M_S)
CENTRES_M = np.array([[-0.2506, 0, 0.0317], [0.2506, 0, 0.0317]])
NEW = ("range", "range-doppler")


@pytest.fixture(scope="module")
def topics():
    """The track in them is the truth, so that its mark can be held against the map's peak."""
    front_end, updates = Independent(PATH, tolerances=Tolerances(clutter=True)), []
    settings = load("wideband").settings
    with Session(front_end, settings, "lockstep", observer=lambda b: updates.extend(b.updates)) as session:
        while not (updates and updates[-1].tracks):
            assert len(updates) < 50
            session.step()
        spectra, frame = session.controller.spectra(), session.controller.frame
    track = Target(1, PATH(spectra.time_s), VELOCITY_M_S, 1e-6 * np.eye(3), 140.0, False)
    return {
        "status": Status(state="tracking", tx_on=True, paused=True, blocks=1, time_s=spectra.time_s),
        "setup": Setup(front_end.capabilities(), frame, (1.5, 6.0), (40.0, 90.0), (30.0, 150.0)),
        "estimate": Estimate(0.0, front_end.ue, (track,), np.zeros((0, 3))),
        "beams": updates[-1].block.beams,
        "spectra": spectra,
    }


@pytest.fixture
def server(topics):
    with bare_station() as server:
        server.post(**topics)
        yield server


def exported(panel, path):
    assert not panel.export(path)
    with path.open() as file:
        heading, *rows = csv.reader(file)
    return dict(zip(heading, np.array(rows, float).T, strict=True))


def test_the_echo_lies_under_its_mark_and_is_exported(server, topics, open_console, wait, tmp_path):
    console = open_console(server.endpoint)
    profile, plane = (console.panels[name] for name in NEW)
    wait(lambda: console.panels["music"].map)
    assert not server._buffer.wanted(RANGE_DOPPLER)
    assert profile.redraws == plane.redraws == 0
    for name in NEW:
        console.docks[name].raise_()
    wait(lambda: profile.maps and plane.maps and server._buffer.wanted(RANGE_DOPPLER))

    time_s = topics["spectra"].time_s
    range_m, later_m = (np.linalg.norm(PATH(time_s + dt) - CENTRES_M, axis=1).mean() for dt in (0, 1e-3))
    place = pytest.approx([range_m, (later_m - range_m) / 1e-3], abs=0.06)
    assert plane.tracks["track"].points[0] == place
    assert profile.tracks["track"].points[0, 0] == pytest.approx(range_m, abs=1e-3)
    cells = exported(plane, tmp_path / "map.csv")
    peak = cells["after_db"].argmax()
    assert [cells["range_m"][peak], cells["range_rate_m_s"][peak]] == place
    line = exported(profile, tmp_path / "profile.csv")
    assert line["range_m"][line["after_db"].argmax()] == pytest.approx(range_m, abs=0.06)
    # The UE's still echo, which cancellation takes out.
    ue = np.abs(line["range_m"] - np.linalg.norm([-1.5, 5, 0.97])).argmin()
    assert line["before_db"][ue] > line["after_db"][ue] + 10

    words = plane.describe(line["range_m"][ue], 0.0)
    plane.stage.setCurrentText("Before cancellation")
    assert words != plane.describe(line["range_m"][ue], 0.0)
    assert not plane.export(tmp_path / "map.png")

    server.post(status=replace(topics["status"], tx_on=False))
    wait(lambda: plane.maps is None and profile.maps is None)
    assert plane.plot.overlay.image is None
    assert not len(profile.table()[1])


def test_a_narrow_band_is_explained(server, setup_of, open_console, wait):
    server.post(setup=setup_of(), spectra=None)
    console = open_console(server.endpoint)
    for name in NEW:
        console.docks[name].raise_()
    wait(lambda: all("single carrier" in console.panels[name].veil.text() for name in NEW))


def test_a_value_beyond_an_axis_wraps():
    axis = np.arange(-4.0, 4.0)
    assert [aliased(value, axis) for value in (3.25, 5.0, -6.0)] == [3.25, -3.0, 2.0]


def test_the_peb_map_is_the_whole_bands(topics):
    setup, beams = topics["setup"], topics["beams"]
    found = Mapper(setup).peb(beams, Cut(PHI, RANGE, 71.0), 140.0, 0.01)
    range_m, theta, phi = found.places()[::5, ::5].reshape(-1, 3).T
    radio = Radio.of(setup.capabilities)
    arguments = (
        radio.tx.panel.radiate(beams.tx, beams.precoder),
        radio.rx.panel.matrix(beams.rx),
        to_cartesian(range_m, np.radians(theta), np.radians(phi)),
        140.0,
        setup.frame.symbols,
    )
    wide_m = peb(radio.with_band(Band.of(setup.frame)), *arguments)
    np.testing.assert_allclose(1e-3 * 10 ** found.values[::5, ::5].ravel(), wide_m, rtol=0.02)
    assert (wide_m < peb(radio, *arguments) / 10).all()


@pytest.mark.parametrize("closed", [(), ("si",)])
def test_a_layout_saved_without_the_range_panels_is_restored(
    server, open_console, wait, tmp_path, monkeypatch, closed
):
    settings = QSettings(str(tmp_path / "console.ini"), QSettings.Format.IniFormat)
    with monkeypatch.context() as patch:
        build = panels.build
        layout = [
            (height, [(width, [name for name in names if name not in NEW]) for width, names in stacks])
            for height, stacks in panels.LAYOUT
        ]
        patch.setattr(panels, "LAYOUT", layout)
        patch.setattr(panels, "build", lambda link: {k: v for k, v in build(link).items() if k not in NEW})
        first = open_console(server.endpoint, settings)
        first.docks["area"].raise_()
        for name in closed:
            first.docks[name].close()
        wait(lambda: first.panels["area"].on_show)
        shown = {name for name, panel in first.panels.items() if panel.on_show}
        first.close()
    second = open_console(server.endpoint, settings)
    wait(lambda: second.link.store.latest.setup)
    assert {name for name, panel in second.panels.items() if panel.on_show} == shown
    assert second.docks["range-doppler"] in second.tabifiedDockWidgets(second.docks["music"])
    second.docks["range"].show()
    second.docks["range"].raise_()
    wait(lambda: second.panels["range"].on_show)
