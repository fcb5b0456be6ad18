"""The twin in a room, against a plain sum over every path, element, tone and sample."""

from dataclasses import replace

import numpy as np
import pytest

from hwif import Beams, Frame, RefusedError
from tests.node.test_faults import db, mean_square
from tests.rig import UE, line
from twin.node import Body, Event, ImpairmentsSection, NodeSection, RoomSection, Scene, Twin, cloud
from twin.node.motion import Waypoints, at_rest
from twin.node.person import Walker
from twin.node.room import surfaces
from twin.physics import Band, reflectivity
from twin.physics.paths import DEEPEST_SHADOW, Mirrors

C = 299_792_458
NARROW = Frame(symbols=8, dwell=1, blocks_per_s=50)
WIDE = replace(NARROW, subcarriers=5, spacing_hz=196e6)
ROOM = RoomSection(left="glass", floor="floorboard")
# Eight symbols then last as long as the 200 of `wideband`.
NODE = {"symbol_rate_hz": 1200, "chain_noise_dbm": -300, "elements_per_chain": 32}
SILENT_UE = Body(at_rest(UE), -300)


def rig(*targets, room=ROOM, frame=WIDE, ue=SILENT_UE, faults=None, events=(), **node):
    """A noiseless twin, under beams that are level in slot 0 and random in the others."""
    scene = Scene(ue, targets, events=events, room=room)
    twin = Twin(NodeSection(**NODE | node), scene, ImpairmentsSection(**faults or {}))
    caps, rng = twin.capabilities(), np.random.default_rng(1)
    spread = np.array([0, 7, 7, 7])[:, None, None]
    tx, rx = (p.nearest(p.gains(spread * rng.random((4, p.elements, p.links)))) for p in (caps.tx, caps.rx))
    twin.start(frame, "lockstep")
    twin.set_beams(Beams(tx, np.full((4, caps.tx.chains), 0.02 + 0j), rx))
    twin.set_tx(True)
    return twin


def heard(twin, skip=0):
    """A block, its echoes (chain, sample, tone) without the SI, and its truth."""
    block, truth = twin.read(skip + 1, 0)[-1], twin.read_truth()[-1].values
    echoes = (block.samples - truth["si_samples"]) / block.symbols
    return block, echoes.reshape(*echoes.shape[:2], -1), truth


class Plain:
    def __init__(self, block, frame=WIDE, room=ROOM, **node):
        self.radio = radio = NodeSection(**NODE | node).radio()
        self.mirrors = Mirrors(surfaces(room, radio.wavelength_m), room.order)
        self.offsets_hz, self.slots = Band.of(frame).offsets_hz, frame.slot_of_symbol
        self.times_s = block.time_s + (np.arange(frame.symbols) - (frame.symbols - 1) / 2) / 1200
        self.radiated = radio.tx.panel.radiate(block.beams.tx, block.beams.precoder)
        self.combiner = radio.rx.panel.matrix(block.beams.rx)

    def waves(self, side, points_m):
        """(tone, point, element), summed over the images."""
        paths = self.mirrors.trace(side.centre_m[None], points_m)
        each = [
            side.at(f).steering(paths.images_m) * np.exp(-2j * np.pi * f * side.feed_delay_s)
            for f in self.offsets_hz
        ]
        return np.einsum("fpin,pi->fpn", each, paths.coefficients)

    def echo(self, places, betas):
        samples = []
        for points_m, slot in zip(places(self.times_s), self.slots, strict=True):
            out = self.waves(self.radio.tx, points_m) @ self.radiated[slot]
            back = self.waves(self.radio.rx, points_m) @ self.combiner[slot]
            samples.append(np.einsum("p,fp,fpr->rf", betas, out, back))
        return np.stack(samples, 1)


def error_db(got, expected):
    """But for the phase of β, which the seed draws."""
    turned = expected * np.exp(1j * np.angle(np.vdot(expected, got)))
    return db(mean_square(got - turned) / mean_square(expected))


@pytest.mark.parametrize("frame", [NARROW, WIDE], ids=["narrow", "wide"])
@pytest.mark.parametrize(
    "node", [{}, {"architecture": "pcm"}, {"architecture": "fda", "pattern_exponent": 2}]
)
@pytest.mark.parametrize(("speed_m_s", "most_db"), [(0, -70), (1, -33)])
def test_a_points_echo_is_the_sum_of_its_paths(frame, node, speed_m_s, most_db):
    room, target = ROOM.model_copy(update={"order": 2}), line(velocity=(0, speed_m_s, 0), rcs_dbsm=40)
    block, echoes, _ = heard(rig(target, room=room, frame=frame, **node))
    plain = Plain(block, frame, room, **node)
    expected = plain.echo(lambda times_s: target.motion.at(times_s)[:, None], [reflectivity(40, C / 120e9)])
    assert error_db(echoes, expected) < most_db


def test_furniture_echoes_as_a_still_point_does_and_is_declared():
    furnished = rig(
        room=ROOM.model_copy(update={"furniture_m": ((1.2, 2.6, 1.0),), "furniture_rcs_dbsm": 40})
    )
    assert error_db(heard(furnished)[1], heard(rig(line(rcs_dbsm=40)))[1]) < -70
    assert furnished.capabilities().tolerances.clutter


@pytest.mark.parametrize("frame", [NARROW, WIDE], ids=["narrow", "wide"])
@pytest.mark.parametrize("architecture", ["fcps", "pcm"])
def test_the_walls_add_to_the_si_and_the_downlink_but_not_to_the_estimate(frame, architecture):
    node = {"architecture": architecture, "elements_per_chain": 128}
    inside, outside = (rig(room=room, frame=frame, **node) for room in (ROOM, None))
    assert np.array_equal(inside.si_estimate(), outside.si_estimate())
    (block, _, truth), free = heard(inside), heard(outside)[2]
    plain = Plain(block, frame, **node)
    tx, rx = plain.radio.tx, plain.radio.rx
    feeds = np.exp(-2j * np.pi * np.outer(plain.offsets_hz, rx.feed_delay_s + rx.feed_skew_s))
    waves = plain.waves(tx, rx.panel.positions_m) * feeds[..., None]
    expected = np.einsum("fmk,kmr->rkf", waves @ plain.radiated.T, plain.combiner)
    got, direct = ((each["si_samples"] / block.symbols)[:, :4].reshape(2, 4, -1) for each in (truth, free))
    assert db(mean_square(got - expected) / mean_square(expected - direct)) < -40
    assert truth["si_analog_w"] == pytest.approx((abs(got) ** 2).mean(2).sum(0), rel=1e-4)

    downlink = plain.waves(tx, UE[None])[:, 0]
    assert block.ue.channel == pytest.approx(downlink[len(downlink) // 2], abs=1e-10)
    assert truth["rate_bps_hz"] == pytest.approx(
        np.log2(abs(downlink @ plain.radiated.T) ** 2 / 1e-33).mean()
    )


def person(start=(1.0, 2.5, 0.2), velocity=(0, 0, 0)):
    return Body(Walker(line(start, velocity).motion, floor_m=-1.0), 40)


@pytest.mark.parametrize(
    ("frame", "velocity", "negligible", "most_db"),
    [
        (NARROW, (0, 0, 0), 0, -65),
        (NARROW, (0, 0, 0), cloud.NEGLIGIBLE, -33),
        (WIDE, (0, 0, 0), 0, -36),
        (replace(WIDE, subcarriers=4), (-1.2, 0, 0), cloud.NEGLIGIBLE, -25),
        (
            replace(WIDE, symbols=16, subcarriers=3, spacing_hz=327e6, blocks_per_s=25),
            (0, 1.2, 0),
            cloud.NEGLIGIBLE,
            -25,
        ),
    ],
    ids=["nothing", "pruning", "squint", "across", "away in a long block"],
)
def test_what_each_shortcut_costs_a_bodys_echo(monkeypatch, frame, velocity, negligible, most_db):
    monkeypatch.setattr(cloud, "NEGLIGIBLE", negligible)
    body = person(velocity=velocity)
    block, echoes, _ = heard(rig(body, frame=frame, elements_per_chain=128), skip=25)
    betas = body.motion.amplitudes * reflectivity(40, C / 120e9)
    expected = Plain(block, frame, elements_per_chain=128).echo(body.motion.scatterers, betas)
    assert error_db(echoes, expected) < most_db


def test_a_body_has_each_chains_own_faults():
    faults = {"chain_skew_s": 1e-10, "ripple_db": 1, "phase_error_deg": 20, "panel_delay_s": 1e-9}
    body = person()
    body.motion.amplitudes = np.eye(26)[0] + 0j
    block, echoes, _ = heard(rig(body, faults=faults, room=None, elements_per_chain=4))
    times_s = Plain(block).times_s
    point = Body(Waypoints(times_s, body.motion.scatterers(times_s)[:, 0]), 40)
    assert error_db(echoes, heard(rig(point, faults=faults, room=None, elements_per_chain=4))[1]) < -40


def test_a_body_shadows_the_ue_and_a_target_while_it_is_present():
    behind, appear = line(UE * 0.8, rcs_dbsm=40), (Event(time_s=0.02, kind="appear", target=1),)
    twin = rig(behind, replace(person(UE * 0.5), rcs_dbsm=-300), room=None, events=appear, panel_gap_m=0.02)
    (clear, lit, before), (hidden, dark, after) = heard(twin), heard(twin)
    assert (before["ue_in_sight"], after["ue_in_sight"]) == (True, False)
    assert hidden.ue.channel == pytest.approx(DEEPEST_SHADOW * clear.ue.channel, rel=1e-5)
    assert mean_square(dark) / mean_square(lit) == pytest.approx(DEEPEST_SHADOW**4, rel=0.01)
    assert after["peb_m"][0] == pytest.approx(before["peb_m"][0] / DEEPEST_SHADOW**2)
    assert after["bodies"].tolist() == [False, True]
    assert np.isnan(before["scatterers_m"]).all()
    assert after["scatterers_m"][:10].mean(0) == pytest.approx(after["targets_m"][1], abs=1e-6)
    assert after["targets_m"][1] == pytest.approx([*UE[:2] / 2, 0.2], abs=0.01)


@pytest.mark.parametrize("frame", [NARROW, WIDE], ids=["narrow", "wide"])
def test_one_seed_gives_one_stream_however_it_is_read(frame):
    room = RoomSection(furniture_points=3, reflectors=[{"centre_m": [2, 3, 0], "size_m": [1, 1]}])
    targets = person(velocity=(0.3, 1, 0)), person((-1, 3, 0)), line(velocity=(0, 0.2, 0))
    whole, single = (rig(*targets, room=room, frame=frame, faults={"preset": "d-band"}) for _ in range(2))
    for block in whole.read(8, 0):
        single.set_beams(replace(block.beams))
        assert single.read(1, 0)[0].samples == pytest.approx(block.samples, abs=1e-6)


def test_free_space_has_no_truth_of_a_room_and_the_walls_stop_a_move():
    assert not {"bodies", "room_m"} & set(heard(rig(line(), room=None))[2])
    twin = rig(person(), room=RoomSection(furniture_points=4), frame=NARROW)
    with pytest.raises(RefusedError, match="outside the room"):
        twin.control("move", {"body": 0, "position_m": [4, 2, 0]})
    twin.control("move", {"body": 0, "position_m": [1, 3, 1.5]})
    truth = heard(twin, skip=100)[2]
    assert truth["targets_m"][0] == pytest.approx([1, 3, 0.2], abs=0.01)
    assert (truth["room_m"].shape, truth["furniture_m"].shape) == ((3, 2), (4, 3))
