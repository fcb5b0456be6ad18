"""A panel's codebook: its nearest beam, its checks, and its way over the wire and through a recording."""

import json
from dataclasses import replace

import numpy as np
import pytest
import sigmf

import hwif
from hwif.drivers.replay import Replay
from hwif.recording import Header, Read, Start, Writer
from tests.hwif.fake import FRAME, Fake, same, served
from tests.hwif.kit import Kit, capabilities, panel

KIT = capabilities(tx=panel(8, 8, -0.08, tapered=True))
CODEBOOK = KIT.tx.codebook


def table(tx=(3, 40), rx=(63, 0)):
    return hwif.Beams(CODEBOOK[list(tx)], np.full((2, 1), 0.01 + 0j), KIT.rx.codebook[list(rx)])


def test_the_nearest_beam_is_whole_and_counts_its_size():
    rng = np.random.default_rng(0)
    gains = rng.normal(0, 0.1, (3, 5, 64, 1, 2)) @ [1, 1j]
    uneven = replace(KIT.tx, codebook=CODEBOOK * rng.uniform(0.5, 2, (64, 1, 1)))
    wanted = (abs(gains[:, :, None] - uneven.codebook) ** 2).sum((-2, -1)).argmin(-1)
    assert np.array_equal(uneven.beam_indices(gains), wanted)
    assert np.array_equal(uneven.nearest(gains), uneven.codebook[wanted])
    assert np.array_equal(uneven.beam_indices(uneven.codebook), np.arange(64))
    assert uneven.beam_indices(uneven.codebook[7]) == 7
    with pytest.raises(ValueError, match="no codebook"):
        replace(KIT.tx, codebook=None).beam_indices(gains)


def with_beam_5(value):
    return np.where(np.arange(64)[:, None, None] == 5, value, CODEBOOK)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"codebook": CODEBOOK[..., 0]}, r"shape \(64, 64\). Give .* \(beams, 64, 1\)"),
        ({"codebook": CODEBOOK[:, :60]}, r"\(beams, 64, 1\)"),
        ({"codebook": CODEBOOK.real}, "float64 .* Give complex"),
        ({"codebook": CODEBOOK.tolist()}, "a list, not an array"),
        ({"codebook": CODEBOOK[:0]}, "0 beams"),
        ({"codebook": np.broadcast_to(CODEBOOK[0], (200_000, 64, 1))}, "Give 1 to 131072"),
        ({"codebook": with_beam_5(np.nan)}, "NaN or infinity in beam 5"),
        ({"codebook": with_beam_5(1e200)}, "gain above 1e.06 in beam 5"),
        ({"codebook": with_beam_5(0)}, "in beam 5. Leave out"),
        ({"chains": 2}, r"\(beams, 64, 2\)"),
        ({"chains": 64, "architecture": "fda"}, "no analog beams"),
    ],
)
def test_a_bad_codebook_is_named(changes, said):
    hwif.check_capabilities(KIT)
    with pytest.raises(hwif.FrontEndError, match=f"tx.codebook.*{said}"):
        hwif.check_capabilities(replace(KIT, tx=replace(KIT.tx, **changes)))


def test_a_bad_chain_variance_is_named():
    with pytest.raises(hwif.FrontEndError, match=r"tolerances\.chain_variance is -20"):
        hwif.check_capabilities(replace(KIT, tolerances=hwif.Tolerances(chain_variance=-20.0)))


def test_the_server_takes_only_whole_beams():
    driver, good = Fake(), table()
    driver.declared = KIT
    mixed = np.where(np.arange(64)[:, None] < 32, CODEBOOK[[3, 3]], CODEBOOK[[3, 4]])
    with served(driver) as server, hwif.Client(server.endpoint, connect_timeout_s=20) as client:
        assert same(client.capabilities(), KIT)
        client.start(FRAME, "lockstep")
        for side, gains in (
            ("tx", mixed),
            ("tx", good.tx * [[[1]], [[1j]]]),
            ("tx", good.tx * [[[1]], [[1.001]]]),
            ("rx", np.stack([good.rx[0], np.exp(1j * np.arange(32.0))[:, None]])),
        ):
            with pytest.raises(hwif.RefusedError, match=f"{side} gains in slot 1 .* 64 beams .* upgrade"):
                client.set_beams(replace(good, **{side: gains}))
        assert driver.tables == []
        client.set_beams(replace(good, tx=good.tx.astype(np.complex64)))
        assert KIT.tx.beam_indices(driver.tables[0][1].tx).tolist() == [3, 40]


def test_a_side_without_a_codebook_takes_any_phases():
    free = replace(table(), rx=np.exp(1j * np.arange(64.0)).reshape(2, 32, 1))
    hwif.check_beams(replace(KIT, rx=replace(KIT.rx, codebook=None)), FRAME, free)


@pytest.mark.parametrize("subcarriers", [1, 4])
@pytest.mark.parametrize(
    "changes",
    [
        {"tx": KIT.tx, "tolerances": hwif.Tolerances()},
        {"tx": replace(KIT.tx, codebook=None), "rx": replace(KIT.rx, codebook=None)},
    ],
    ids=["codebook", "chains"],
)
def test_a_recording_keeps_what_an_earlier_reader_would_drop(tmp_path, changes, subcarriers):
    kit, frame = Kit(**changes), replace(FRAME, subcarriers=subcarriers, spacing_hz=1e6)
    beams = replace(table(), tx=kit.declared.tx.nearest(table().tx))
    kit.start(frame, "lockstep")
    kit.set_beams(beams)
    kit.set_tx(True)
    with Writer(tmp_path / "take") as writer:
        writer.begin(Header(kit.declared, frame), Start(0))
        writer.add(Read(blocks := kit.read(3, 0.0)))
    assert json.loads(writer.files.meta.read_text())["global"]["fdtwin:format"] == 3
    sigmf.fromfile(str(writer.files.meta)).validate()
    with Replay(tmp_path / "take") as replay:
        assert same(replay.reader.header.capabilities, kit.declared)
        replay.start(frame, "lockstep")
        replay.set_beams(beams)
        with pytest.raises(hwif.RefusedError, match="codebook"):
            replay.set_beams(replace(beams, rx=beams.rx / 2))
        assert same(replay.read(3, 0.0), blocks)
