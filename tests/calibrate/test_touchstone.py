"""Touchstone as its specification allows it, and sweeps that are coarse."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

from twin.calibrate import Calibration, read_coupling
from twin.cli.app import app
from twin.errors import InputError
from twin.scenario import load

pytest.importorskip("skrf", reason="the touchstone extra is not installed")

C = 299_792_458.0
V2 = "[Version] 2.0\n{}\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n[Number of Frequencies] 2\n{}\n"
# A T of 10 Ω, 40 Ω to ground and 30 Ω: between 50 Ω ports, S21 = 2·40·50 / (100·120 − 40²).
Z = np.array([[50.0, 40.0], [40.0, 70.0]])
H = np.array([[50 - 40 * 40 / 70, 40 / 70], [-40 / 70, 1 / 70]])
OHMS = {"Z": Z, "Y": np.linalg.inv(Z), "H": H, "G": np.linalg.inv(H)}
UNITS = {"Z": 50, "Y": 1 / 50, "H": np.array([[50, 1], [1, 1 / 50]]), "G": np.array([[1 / 50, 1], [1, 50]])}


def s21(tmp_path, head, row, name="a.s2p", tail=""):
    (tmp_path / name).write_text(f"{head}\n119 {row}\n121 {row}\n{tail}")
    return read_coupling(tmp_path / name, 120e9, [1], [2])[0, 0]


def sweep(path, frequencies_hz, coupling):
    """`coupling(f)` is (rx, tx), and the TX ports come first."""
    lines = ["# Hz S RI R 50"]
    for hertz in frequencies_hz:
        block = np.atleast_2d(coupling(hertz))
        full = np.block([[0 * block, block.T], [block, 0 * block]])
        lines.append(f"{hertz:.0f} " + " ".join(f"{z.real:.9g} {z.imag:.9g}" for z in full.ravel()))
    path.write_text("\n".join(lines))
    return path


def air(hertz, distance_m):
    return C / (4 * np.pi * hertz * distance_m) * np.exp(-2j * np.pi * hertz * distance_m / C)


@pytest.mark.parametrize("kind", "ZYHG")
def test_version_1_is_normalised_and_version_2_is_not(tmp_path, kind):
    def row(matrix):
        return " ".join(f"{value:.12g} 0" for value in matrix.T.ravel())

    options = f"# GHz {kind} RI R 50"
    assert s21(tmp_path, options, row(OHMS[kind] / UNITS[kind])) == pytest.approx(4000 / 10400)
    head = V2.format(options, "[Network Data]")
    assert s21(tmp_path, head, row(OHMS[kind]), "a.ts", "[End]") == pytest.approx(4000 / 10400)
    head = V2.format(options, "[Reference] 50\n200\n[Network Data]")
    assert s21(tmp_path, head, row(OHMS[kind]), "a.ts", "[End]") == pytest.approx(2 * 40 * 100 / 25400)


@pytest.mark.parametrize(
    "head",
    [
        "#",
        "# GHz RI",
        "#ri",
        "# S RI GHz R 50",
        "# R 75 MA\tS ! a comment",
        "! Gamma of the port\n# RI\n# Hz DB",
        V2.format("# RI", "[Begin Information]\n[End Information]\n[Network Data]"),
        V2.format(
            "# RI", "[begin information]\n[Number of Ports] 9\n# Hz\n1 2\n[END INFORMATION]\n[Network Data]"
        ),
    ],
)
def test_options_may_be_partial_and_in_any_order_and_information_is_skipped(tmp_path, head):
    assert s21(tmp_path, head, "0 0 0.2 0 0.1 0 0 0") == pytest.approx(0.2)


@pytest.mark.parametrize("half", ["Lower", "Upper"])
def test_half_a_matrix(tmp_path, half):
    head = V2.format("# RI", f"[Matrix Format] {half}\n[Network Data]")
    assert s21(tmp_path, head, "0.5 0 0.2 0 0.1 0", "a.ts") == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("head", "said"),
    [
        ("# GHz MHz", "both GHZ and MHZ"),
        ("# THz", "'thz'"),
        (V2.format("# RI", "[Begin Information]"), "no .End Information"),
        (V2.format("# RI", "[Network Data]\n118 0 0 0 0 0 0 0 0"), "announces 2 frequencies and holds 3"),
    ],
)
def test_what_the_specification_forbids_is_named(tmp_path, head, said):
    with pytest.raises(InputError, match=said):
        s21(tmp_path, head, "0 0 0.2 0 0.1 0 0 0")


@pytest.mark.parametrize("points", [8, 51, 101, 201, 401])
def test_the_command_takes_the_geometric_delay_out(tmp_path, points):
    node = load("static", {"node.elements_per_chain": 2}).twin().capabilities()
    distances_m = cdist(node.rx.positions_m, node.tx.positions_m)
    path = sweep(tmp_path / "a.s8p", np.linspace(110e9, 170e9, points), lambda f: air(f, distances_m))
    line = ["calibrate", "static", "--set=node.elements_per_chain=2", f"--out={tmp_path / 'cal.npz'}"]
    assert CliRunner().invoke(app, [*line, f"--touchstone={path}"]).exit_code == 0
    found = Calibration.load(tmp_path / "cal.npz").si_channel
    assert found == pytest.approx(air(120e9, distances_m), rel=2e-3)


@pytest.mark.parametrize(
    ("coupling", "delays_s", "said"),
    [
        (lambda f: air(f, 0.96), np.array([[0.46 / C]]), "phase turns"),
        (lambda f: air(f, 0.46) + air(f, 1.96), np.array([[0.46 / C]]), "echoes or noise"),
    ],
    ids=["cables", "an echo"],
)
def test_a_coarse_sweep_is_refused_unless_it_has_the_carrier(tmp_path, coupling, delays_s, said):
    coarse = sweep(tmp_path / "a.s2p", np.linspace(110e9, 170e9, 201), coupling)
    with pytest.raises(InputError, match=f"too coarse.*{said}"):
        read_coupling(coarse, 120e9, [1], [2], delays_s=delays_s)
    fine = sweep(tmp_path / "b.s2p", np.linspace(119e9, 121e9, 200), coupling)
    for path, hertz in ((coarse, 119.9e9), (fine, 120e9)):
        found = read_coupling(path, hertz, [1], [2], delays_s=delays_s)
        assert found[0, 0] == pytest.approx(coupling(hertz), rel=0.01)


@pytest.mark.parametrize(
    ("points", "right", "warned"),
    [(n, False, True) for n in (11, 21, 51, 101)]
    + [(41, True, True), (401, True, True), (61, True, False), (1601, True, False)],
)
def test_without_delays_a_sweep_is_read_and_any_doubt_is_said(tmp_path, caplog, points, right, warned):
    path = sweep(tmp_path / "a.s2p", np.linspace(110e9, 170e9, points), lambda f: air(f, 0.501))
    found = read_coupling(path, 120e9, [1], [2])[0, 0]
    assert (found == pytest.approx(air(120e9, 0.501), rel=1e-3)) == right
    assert ("delays_s" in caplog.text) == warned
