"""A calibration that no front end can have given is refused, wherever it comes from."""

import io
import os
import random
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from twin.calibrate import Calibration
from twin.errors import InputError
from twin.scenario import Session, load

ROUNDS = int(os.environ.get("FDTWIN_FUZZ_ROUNDS", "150"))
SI, GAINS = np.full((8, 8), 4e-4j), np.ones(8, complex)


@pytest.fixture(scope="module")
def scenario():
    return load("d-band", {"node.elements_per_chain": 4, "impairments.dead_share": 0})


@pytest.fixture(scope="module")
def good(scenario):
    return Calibration.of(scenario.twin().capabilities(), si_channel=SI, tx_gains=GAINS, rx_gains=GAINS)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("carrier_hz", value) for value in ("120e9", 0, np.nan, 1e300, 120e9j, np.array([120e9] * 2))),
        *(("serial", value) for value in (7, np.array(["a", "b"]))),
        *(("tx_positions_m", value) for value in (1.0, np.full((8, 3), "a"), np.full((8, 3), np.nan))),
        *(("rx_positions_m", value) for value in (np.zeros((0, 3)), np.zeros(8), np.zeros((8, 3), complex))),
        *(("si_channel", value) for value in (SI * 0, SI * np.nan, SI * 1e300, SI * 1e-300, SI * 1e4, SI[0])),
        *(("si_channel", value) for value in (SI.astype(str), SI != 0, "text", np.zeros((8, 8), "M8[s]"))),
        *(("tx_gains", value) for value in (GAINS * 0, GAINS * 1e9, GAINS * 1e-9, GAINS[:3], 1.0)),
        ("rx_gains", np.full(8, np.inf)),
        *(("si_variance", value) for value in (-1, np.nan, 1e300, 1j, "0")),
        *(("gain_variance", value) for value in (1e9, np.zeros(8))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_in_a_file_and_from_python(tmp_path, scenario, good, name, value):
    bad = replace(good, **{name: value})
    (tmp_path / "cal.npz").write_bytes(bad.to_bytes())
    with pytest.raises(InputError, match=f"cal.npz is not a usable calibration: its {name}"):
        Calibration.load(tmp_path / "cal.npz")
    settings = replace(scenario.settings, calibration=bad)
    with (
        Session(scenario.twin(), settings, "lockstep") as run,
        pytest.raises(InputError, match=f"its {name}"),
    ):
        run.step()


@pytest.mark.parametrize(
    "change",
    [
        {"si_channel": SI.real.astype(np.float16) + 1, "si_variance": 1},
        {"si_channel": np.diag([1e-9] + [0] * 7).tolist(), "gain_variance": 1},
        {"tx_gains": [1] + [0] * 7, "rx_gains": [0] * 7 + [1]},
        {"tx_gains": GAINS * 10, "rx_gains": GAINS / 9},
    ],
)
def test_the_oddest_that_are_accepted_give_finite_beams(scenario, good, change):
    settings = replace(scenario.settings, calibration=replace(good, **change))
    with Session(scenario.twin(), settings, "lockstep") as session:
        tables = [update.block.beams for _ in range(15) for update in session.step().updates]
    assert tables[-1] is not None
    assert all(
        np.isfinite(part).all() for each in tables if each for part in (each.tx, each.precoder, each.rx)
    )


def members(calibration):
    with zipfile.ZipFile(io.BytesIO(calibration.to_bytes())) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def pack(path, contents):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            archive.writestr(name, bytes(content))


def test_a_huge_declared_array_is_refused_by_its_header(tmp_path, good):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (9**5,) * 2}
    )
    pack(tmp_path / "cal.npz", members(good) | {"si_channel.npy": header.getvalue()})
    with pytest.raises(InputError, match="more than it holds"):
        Calibration.load(tmp_path / "cal.npz")


def test_damaged_files_load_soundly_or_are_refused(tmp_path, good):
    def scramble(content):
        content = bytearray(content)
        content[rng.randrange(len(content))] = rng.randrange(256)
        return content

    path, rng, contents, refused = tmp_path / "cal.npz", random.Random(0), members(good), 0
    for turn in range(ROUNDS):
        name = rng.choice(list(contents))
        pack(path, contents | ({name: scramble(contents[name])} if turn % 2 else {}))
        if not turn % 2:
            path.write_bytes(scramble(path.read_bytes()))
        try:
            channel = Calibration.load(path).si_channel
        except InputError:
            refused += 1
        else:
            assert channel is None or np.abs(channel).max() <= 1
    assert refused > ROUNDS // 4
