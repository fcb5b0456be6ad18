"""Elements' places and codebooks from files, in the forms that labs keep them in."""

import numpy as np
import pytest
from scipy.io import savemat

from hwif import Frame
from twin.errors import InputError
from twin.scenario import load
from twin.session.header import describe, recall

PLACES_MM = np.array([[100, 0, 0], [100, 0, 2.5], [102.5, 0, 0], [102.5, 0, 2.5]])
DEGREES = np.array([[0, 0, 0, 0], [0, 0, 90, 90], [22.5, -45, 180, 135]])
GAINS = np.exp(1j * np.radians(DEGREES)) * [1, 0.5, 0.5, 1]
HEAD = 'format = 1\n[room]\n[node]\ncarrier_hz = 60e9\narchitecture = "pcps"\nrx_chains = 1\n[node.rx]\n'


def scenario(folder, keys):
    (folder / "kit.toml").write_text(HEAD + keys)
    return load(folder / "kit.toml")


def places_mm(folder, name, keys=""):
    return 1e3 * scenario(folder, f'positions = "{name}"\n{keys}').twin().capabilities().rx.positions_m


def codebook(folder, name, keys=""):
    loaded = scenario(folder, f'columns = 2\nrows = 2\n[node.rx.codebook]\nfile = "{name}"\n{keys}')
    return loaded.twin().capabilities().rx.codebook[..., 0]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("0.1,0,0\n0.1,0,0.0025\n0.1025,0,0\n0.1025,0,2.5e-3\n", ""),
        ("100 0\n100 2.5\n102.5 0\n102.5 2.5", 'unit = "mm"'),
        ("Our kit\r\n\r\nname;z (mm);x (mm)\r\nA;0;100\r\nB;2,5;100\r\nC;0;102,5\r\nD;2,5;102,5\r\n;;", ""),
        ("# n x_cm y_cm\n1 10 0\n2 10 .25 # top\n3 10.25 0\n4 10.25 .25\n", ""),
        ("n,x,z,note\n,mm,mm,\n1,100,0,new\n2,100,2.5\n3,102.5,0\n4,102.5,2.5\n", ""),
        ("0,0\n0,2.5\n2.5,0\n2.5,2.5\n", 'unit = "mm"\ncentre_m = [0.10125, 0, 0.00125]'),
    ],
)
def test_places_are_read_from_text(tmp_path, text, keys):
    (tmp_path / "places.csv").write_bytes(text.encode())
    assert places_mm(tmp_path, "places.csv", keys) == pytest.approx(PLACES_MM)


def test_places_and_beams_are_read_from_arrays(tmp_path):
    arrays = {"places": PLACES_MM.T / 1e3, "beams": GAINS.T}
    savemat(tmp_path / "kit.mat", arrays)
    np.savez_compressed(tmp_path / "kit.npz", **arrays)
    np.save(tmp_path / "beams.npy", GAINS[..., None].astype(np.complex64))
    for name in ("kit.mat", "kit.npz"):
        assert places_mm(tmp_path, name, 'variable = "places"') == pytest.approx(PLACES_MM)
        assert codebook(tmp_path, name, 'variable = "beams"') == pytest.approx(GAINS)
        with pytest.raises(InputError, match=r'several arrays\. Set variable to one of "places", "beams"'):
            codebook(tmp_path, name)
    assert codebook(tmp_path, "beams.npy") == pytest.approx(GAINS, abs=1e-6)


def test_a_square_codebook_has_its_beams_in_rows_unless_it_says_otherwise(tmp_path):
    np.save(tmp_path / "beams.npy", square := GAINS[[0, 1, 2, 2]])
    assert codebook(tmp_path, "beams.npy") == pytest.approx(square)
    assert codebook(tmp_path, "beams.npy", 'beams_in = "columns"') == pytest.approx(square.T)


@pytest.mark.parametrize(
    "text",
    [
        "0,0,0,0\n0,0,90,90\n22.5,-45,180,135\n",
        "beam;e1;e2;e3;e4\n1;0;0;0;0\n2;0;0;90;90\n3;22,5;−45;180;135\n",
        "e10,e11,e8,e9,note\n0,0,0,0,flat\n90,90,0,0\n180,135,22.5,-45\n",
        ",0,1,2,3\n0,0,0,0,0\n1,0,0,90,90\n2,22.5,-45,180,135\n",
        "ahead\t0\t0\t0\t0\nleft\t0\t0\t90\t90\nodd\t22.5\t-45\t180\t135\n",
    ],
)
def test_phases_are_read_from_text(tmp_path, text):
    (tmp_path / "beams.csv").write_text(text, "utf-8")
    assert codebook(tmp_path, "beams.csv", 'values = "degrees"') == pytest.approx(GAINS / abs(GAINS))


def test_complex_gains_are_read_as_numpy_and_matlab_write_them(tmp_path):
    np.savetxt(tmp_path / "numpy.txt", GAINS)
    rows = (
        ",".join(f"{z.real:.9f} {'-+'[z.imag >= 0]} {abs(z.imag):.9f}i" for z in r) for r in GAINS.tolist()
    )
    (tmp_path / "matlab.csv").write_text("\n".join(rows))
    for name in ("numpy.txt", "matlab.csv"):
        assert codebook(tmp_path, name) == pytest.approx(GAINS)


@pytest.mark.parametrize(
    ("read", "name", "text", "message"),
    [
        (places_mm, "a.csv", "0,0\n0,2.5\n", 'wavelengths apart. Set unit to "mm"'),
        (places_mm, "a.csv", "0,0,0\n0,0.0025,0\n", "do not lie in the xz-plane"),
        (places_mm, "a.csv", "0,0\n0,0\n", "in one place with another"),
        (places_mm, "a.csv", "x_in,z_in\n0,0\n0,1\n", 'unit is given as "in"'),
        (places_mm, "a.csv", "4,0\n4,0.002\n", "reaches through a wall"),
        (places_mm, "a.csv", "0,0\n0,nan\n", 'line 2: "nan" is not a number'),
        (places_mm, "a.csv", "n,x,z\nA,,0\nB,0,1\nC,0,2\n", "line 2: an empty cell"),
        (places_mm, "a.csv", "n,x,z\nA,0,1\nB,0,(2)\n", "line 3: .* is not a number"),
        (places_mm, "a.csv", "n,x,z\nA,0,1\nB,0,2\nTotal,0,3\n", "line 4 sums up"),
        (codebook, "a.csv", "0,0,0,0\n0,0,90,90\n", "real numbers. Say what they are"),
        (codebook, "a.csv", "1j,1,1\n1,1,1\n", "the panel has 4 elements"),
        (codebook, "a.csv", "1j,1,1,1\n1,1,1,1\n1,1,1\n", "line 3 has 3 cells"),
        (codebook, "a.csv", "1j,1,1,1\n0,0,0,0\n", "largest gain of beam 1"),
        (codebook, "a.csv", "1,2,3,4\n1j,1,1,1\n", "may number the columns"),
        (codebook, "a.csv", "", "no rows of two or more numbers"),
        (codebook, "a.npz", "1,1,1,1", "not a .npz file"),
        (codebook, "a.mat", "MATLAB 7.3 MAT-file", "option -v7"),
    ],
)
def test_a_wrong_file_is_refused_with_its_key_and_a_remedy(tmp_path, read, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=rf"kit\.toml: (node\.rx|room).*{message}"):
        read(tmp_path, name)


def test_a_saved_scenario_finds_its_files_and_a_recorded_one_needs_none(tmp_path):
    np.save(tmp_path / "places.npy", PLACES_MM / 1e3)
    np.save(tmp_path / "beams.npy", GAINS)
    loaded = scenario(
        tmp_path, 'positions = "places.npy"\ncodebook.file = "beams.npy"\n[ue]\npresent = false'
    )
    (tmp_path / "other").mkdir()
    loaded.save(tmp_path / "other/saved.toml")
    assert load(tmp_path / "other/saved.toml") == loaded
    assert '"../beams.npy"' in (tmp_path / "other/saved.toml").read_text()
    assert {path.name for path in loaded.files} == {"kit.toml", "places.npy", "beams.npy"}

    for path in loaded.files:
        path.unlink()
    header = describe(loaded.twin().capabilities(), Frame(), loaded.settings, loaded)
    assert str(tmp_path) not in header.texts["scenario"]
    assert recall(header, "run")[0].with_overrides(["seed=1"]).scene().ue is None


def test_an_override_replaces_a_grid_by_a_file_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("places.npy", PLACES_MM / 1e3)
    np.save("beams.npy", GAINS)
    changed = load("kit", ["node.rx.positions=places.npy", "node.rx.codebook.file=beams.npy"])
    assert changed.twin().capabilities().rx.codebook.shape == (3, 4, 1)
    again = changed.with_overrides(["node.rx.columns=4", "node.rx.rows=2", "node.rx.codebook.azimuths=1"])
    assert again.twin().capabilities().rx.codebook.shape == (1, 8, 1)
