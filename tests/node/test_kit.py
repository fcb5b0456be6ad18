"""Planar panels, fixed codebooks and a node without a UE, against sums over the elements."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from hwif import Beams, Frame, RefusedError
from hwif.capabilities import check_capabilities
from tests.rig import START, UE, line
from twin.errors import InputError
from twin.node import Body, NodeSection, RoomSection, Scene, Twin
from twin.node.motion import at_rest

C = 299_792_458
WAVELENGTH = C / 60e9
GRID = {"azimuths": 5, "azimuth_deg": (-40, 40), "elevations": 3, "elevation_deg": (-20, 10)}
NARROW, WIDE = Frame(symbols=20), Frame(symbols=20, dwell=1, subcarriers=8, spacing_hz=120e6)
NOBODY = Scene(None, (line(rcs_dbsm=20),))


def node(**keys):
    kit = {"architecture": "pcps", "carrier_hz": 60e9, "tx_chains": 1, "rx_chains": 1, "panel_gap_m": 0.1}
    panels = {side: {"columns": 8, "rows": 4, "codebook": GRID} for side in ("tx", "rx")}
    return NodeSection(**kit | panels | {"chain_noise_dbm": -300, "absorption_db_per_km": 0} | keys)


def started(section, scene, frame):
    twin = Twin(section, scene)
    caps, rng = twin.capabilities(), np.random.default_rng(1)
    check_capabilities(caps)
    tx, rx = (p.nearest(p.gains(7 * rng.random((4, p.elements, p.links)))) for p in (caps.tx, caps.rx))
    twin.start(frame, "lockstep")
    twin.set_beams(Beams(tx, np.full((4, caps.tx.chains), 0.02 + 0j), rx))
    twin.set_tx(True)
    return twin


def test_a_grid_runs_up_each_column_from_the_left_and_keeps_the_gap():
    rx = {"columns": 2, "rows": 3, "column_spacing_wavelengths": 2, "centre_m": (0.2, 0, -0.1)}
    radio = node(tx={"columns": 3, "rows": 2}, rx=rx).radio()
    left = [[-0.05 + x * WAVELENGTH, 0, z * WAVELENGTH] for x in (-1, -0.5, 0) for z in (-0.25, 0.25)]
    right = [[0.2 + x * WAVELENGTH, 0, -0.1 + z * WAVELENGTH] for x in (-1, 1) for z in (-0.5, 0, 0.5)]
    assert radio.tx.panel.positions_m == pytest.approx(np.array(left))
    assert radio.rx.panel.positions_m == pytest.approx(np.array(right))


@pytest.mark.parametrize("frame", [NARROW, WIDE])
def test_unlike_panels_give_the_sum_over_their_elements(frame):
    rx = {"columns": 2, "rows": 3, "architecture": "fcps", "centre_m": (0.0, 0, 0.2)}
    twin = started(node(rx=rx, rx_chains=3), NOBODY, frame)
    (block,), (truth,), caps = twin.read(1, 0), twin.read_truth(), twin.capabilities()
    tx_m, rx_m, tones = caps.tx.positions_m, caps.rx.positions_m, frame.subcarriers
    wavelengths = C / (60e9 + (np.arange(tones) - (tones - 1) / 2) * frame.spacing_hz)

    def leg(from_m, to_m):
        r = np.linalg.norm(from_m - to_m, axis=-1)[..., None]
        return wavelengths / (4 * np.pi * r) * np.exp(-2j * np.pi * r / wavelengths)

    def heard(channel):
        by_slot = np.einsum("krc,rtm,kt->ckm", block.beams.rx, channel, 0.02 * block.beams.tx[..., 0])
        return (by_slot[:, frame.slot_of_symbol] * block.symbols.reshape(20, -1)).reshape(block.samples.shape)

    si, echo = heard(leg(rx_m[:, None], tx_m)), heard(leg(rx_m, START)[:, None] * leg(tx_m, START))
    assert np.linalg.norm(truth.values["si_samples"] - si) < 1e-4 * np.linalg.norm(si)
    beta = np.vdot(echo, block.samples - truth.values["si_samples"]) / np.vdot(echo, echo)
    assert abs(beta) ** 2 == pytest.approx(4 * np.pi * 100 / WAVELENGTH**2, rel=1e-3)


@pytest.mark.parametrize(("architecture", "chains"), [("pcps", 1), ("fcps", 2), ("pcm", 8)])
def test_each_beam_of_a_grid_points_where_its_index_says(architecture, chains):
    tx = {"columns": 8, "rows": 8, "codebook": GRID}
    panel = node(tx=tx, rx=None, architecture=architecture, tx_chains=chains, phase_bits=4).radio().tx.panel
    azimuth, elevation = np.radians(np.meshgrid([-40, -20, 0, 20, 40], [-20, -5, 10])).reshape(2, -1, 1)
    x, _, z = (panel.positions_m - panel.positions_m.mean(0)).T * (2 * np.pi / WAVELENGTH)
    waves = np.exp(1j * (np.cos(elevation) * np.sin(azimuth) * x + np.sin(elevation) * z))
    gains = abs(panel.codebook[..., -1] @ waves.T)
    assert (gains.argmax(1) == np.arange(15)).all()
    assert gains.diagonal().min() > 64 * (0.4 if architecture == "pcm" else 0.98)
    steps = panel.phases(panel.codebook) * 16 / (2 * np.pi)
    assert panel.gains(steps.round() * 2 * np.pi / 16) == pytest.approx(panel.codebook)


def test_the_twin_refuses_a_beam_outside_the_codebook_and_another_architecture():
    twin = started(node(), NOBODY, NARROW)
    beams = twin.read(1, 0)[0].beams
    for side in ("tx", "rx"):
        with pytest.raises(RefusedError, match="codebook"):
            twin.set_beams(replace(beams, **{side: getattr(beams, side) * np.exp(0.3j)}))
    assert "architecture" not in twin.capabilities().controls
    with pytest.raises(RefusedError, match="codebook of their own"):
        twin.control("architecture", {"name": "fcps"})


def test_a_planar_panel_takes_the_architectures_that_it_can_have():
    twin = Twin(node(tx={"columns": 4, "rows": 2}, rx={"columns": 2, "rows": 2}), NOBODY)
    twin.control("architecture", {"name": "fda"})
    assert (twin.capabilities().tx.chains, twin.capabilities().rx.chains) == (8, 4)
    with pytest.raises(RefusedError, match="one microstrip for each chain"):
        twin.control("architecture", {"name": "pcm"})


@pytest.mark.parametrize("frame", [NARROW, WIDE])
@pytest.mark.parametrize("room", [None, RoomSection(furniture_points=2)])
def test_without_a_ue_there_is_no_report_no_rate_and_no_echo_of_it(frame, room):
    scenes = (replace(NOBODY, room=room, ue=ue) for ue in (None, Body(at_rest(UE), -300)))
    alone, served = (started(node(), scene, frame) for scene in scenes)
    block, silent = alone.read(1, 0)[0], served.read(1, 0)[0]
    assert block.ue is None
    assert block.samples == pytest.approx(silent.samples, rel=1e-5)
    missing = served.read_truth()[0].values.keys() - alone.read_truth()[0].values.keys()
    assert missing == {"ue_m", "rate_bps_hz", *(["ue_in_sight"] if room else [])}
    with pytest.raises(RefusedError, match=r"Use one of \[0\]"):
        alone.control("move", {"body": "ue", "position_m": [0, 3, 0]})
    alone.control("move", {"body": 0, "position_m": START + np.array([0.05, 0, 0])})
    alone.read(15, 0)
    assert alone.read_truth()[-1].values["targets_m"][0, 0] == pytest.approx(START[0] + 0.05)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tx": {"columns": 8}}, "add rows"),
        ({"tx": {"row_spacing_wavelengths": 1}}, "add columns and rows"),
        ({"tx": {"chains": 1}}, "set tx_chains"),
        ({"tx": {"centre_m": (0, 0.1, 0)}}, "make its y 0"),
        ({"tx": {"columns": 100, "rows": 100}}, "10000 elements"),
        ({"tx": {"codebook": {}}}, "no beams"),
        ({"tx": {"codebook": {"azimuths": 4}}}, "give azimuth_deg"),
        ({"tx": {"codebook": {"elevation_deg": (0, 5)}}}, "raise elevations"),
        ({"tx": {"codebook": GRID | {"file": "beams.csv"}}}, "keep one"),
        ({"tx": {"codebook": GRID | {"azimuths": 4000}}}, "12000 beams"),
        ({"rx_chains": 3}, "cannot share the 32 elements"),
        ({"architecture": "fda"}, "remove tx.codebook"),
        ({"elements_per_chain": 64}, "has no use"),
        ({side: {"columns": 2, "rows": 2, "centre_m": (0, 0, 0)} for side in ("tx", "rx")}, "in one place"),
    ],
)
def test_panels_that_cannot_be_built_are_refused_with_a_remedy(keys, message):
    with pytest.raises((ValidationError, InputError), match=message):
        node(**keys).radio()
