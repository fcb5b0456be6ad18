"""Each export, read back by a library that had no part in writing it."""

import io
import json
import re
import shutil
import sys
import tracemalloc
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf
from typer.testing import CliRunner

from hwif.recording import Reader
from tests.session.recordings import contents, rewrite, without_truth
from twin.cli.app import app
from twin.errors import InputError
from twin.sensing import Track
from twin.session import export, play
from twin.session.exporting import arrays, matfile
from twin.session.exporting.contents import Contents

ROOT = Path(__file__).resolve().parents[2]
FORMATS = ("npz", "mat", "h5")


def load(path):
    if path.suffix == ".mat":
        return {name: value for name, value in scipy.io.loadmat(path).items() if name[0] != "_"}
    with np.load(path) if path.suffix == ".npz" else h5py.File(path) as file:
        return {name: file[name][()] for name in file}


@pytest.fixture(scope="module")
def narrow(tmp_path_factory):
    """With lost blocks. It comes with the live run's updates."""
    name, updates = tmp_path_factory.mktemp("export") / "narrow", []
    overrides = {"duration_s": 0.3, "events": [{"kind": "drop", "time_s": 0.15, "duration_s": 0.03}]}
    play("lab", overrides=overrides, record=name, observer=lambda batch: updates.extend(batch.updates))
    return name, updates


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    name = tmp_path_factory.mktemp("export") / "wide"
    play("wideband", overrides={"duration_s": 0.1}, record=name)
    return name


@pytest.fixture
def small_chunks(monkeypatch):
    """So that arrays span several, as a long recording's do."""
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 13_000)
    monkeypatch.setattr(matfile, "CHUNK_BYTES", 13_000)


@pytest.mark.parametrize("suffix", FORMATS)
def test_an_export_holds_the_samples_beams_tracks_and_truth(narrow, tmp_path, small_chunks, suffix):
    (name, updates), out = narrow, tmp_path / f"a.{suffix}"
    assert export(name, out) == [out]
    found, (blocks, truths) = load(out), contents(name)
    assert list(tmp_path.iterdir()) == [out]
    assert found["format"] == 1
    assert found["samples"].dtype == np.complex64
    np.testing.assert_array_equal(found["samples"], [block.samples for block in blocks])
    np.testing.assert_array_equal(found["symbols"], [block.symbols for block in blocks])
    np.testing.assert_array_equal(found["targets_m"], [truth["targets_m"] for truth in truths])
    assert found["time_s"].ravel().tolist() == [block.time_s for block in blocks]
    assert np.diff(found["sequence"].ravel()).max() == 4
    assert updates[-1].tracks
    for index, (update, table) in enumerate(zip(updates, found["beam_table"].ravel(), strict=True)):
        assert (table >= 0) == (update.block.beams is not None)
        for part in ("tx", "rx", "precoder") if table >= 0 else ():
            np.testing.assert_array_equal(found[f"beams_{part}"][table], getattr(update.block.beams, part))
        (track,) = update.tracks or (None,)
        assert found["track_id"][index] == (track.id if track else 0)
        np.testing.assert_array_equal(found["tracks_m"][index, 0], track.position_m if track else np.nan)
    assert len(found["beams_tx"]) < len(blocks)
    page = (ROOT / "docs/export.md").read_text("utf-8")
    assert set(found) - set(re.findall(r"`(\w+)`", page)) == set()


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_wide_export_has_a_last_axis_of_tones(wide, tmp_path, suffix):
    (out,) = export(wide, tmp_path / f"a.{suffix}", tracks=False, first=1, count=3)
    found, blocks = load(out), contents(wide)[0][1:4]
    assert found["samples"].shape == (3, 2, 200, 128)
    np.testing.assert_array_equal(found["samples"], [block.samples for block in blocks])
    np.testing.assert_array_equal(found["symbols"], [block.symbols for block in blocks])
    assert found["tone_hz"].ravel()[[0, -1]] - 120e9 == pytest.approx([-63.5 * 7.68e6, 63.5 * 7.68e6])
    assert "tracks_m" not in found


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_recording_without_truth_or_tracks_is_exported(narrow, tmp_path, suffix):
    name = rewrite(narrow[0], tmp_path / "real", without_truth)
    found = load(export(name, tmp_path / f"a.{suffix}", count=2)[0])
    assert found["tracks_m"].shape == (2, 0, 3)
    assert [key for key in found if key.startswith(("targets", "true"))] == []


def test_truth_that_comes_and_goes_is_padded(narrow, tmp_path, small_chunks):
    def changing(read):
        rows = [
            replace(t, values={"targets_m": np.full((t.sequence % 3, 3), t.sequence)}) for t in read.truths
        ]
        return [replace(read, truths=[row for row in rows if row.sequence < 25])]

    found = load(export(rewrite(narrow[0], tmp_path / "r", changing), tmp_path / "a.npz", tracks=False)[0])
    expected = [[n if n < 25 and k < n % 3 else np.nan for k in range(2)] for n in found["sequence"]]
    np.testing.assert_array_equal(found["targets_m"][..., 0], expected)


def test_a_track_keeps_its_column_and_a_freed_one_is_used_again(narrow, tmp_path):
    with Reader(narrow[0]) as reader, ExitStack() as stack:
        held = Contents(reader.header, 5, tmp_path, stack)
        for index, ids in enumerate([[], [1, 2], [2, 3], [2, 3, 4], [4]]):
            held.add_tracks(index, [Track(i, np.ones(3), np.ones(3), np.eye(3), 1, 1, False) for i in ids])
        (ids,) = held.arrays()["track_id"].chunks()
    assert ids.tolist() == [[0, 0, 0], [1, 2, 0], [0, 2, 3], [4, 2, 3], [4, 0, 0]]


@pytest.mark.parametrize("meta", sorted((ROOT / "tests/recording/data").glob("*.sigmf-meta")))
def test_a_released_recording_is_exported(meta, tmp_path):
    found = load(export(meta, tmp_path / "a.mat")[0])
    np.testing.assert_array_equal(found["samples"], [block.samples for block in contents(meta)[0]])


def test_a_mat_variable_has_the_bytes_that_scipy_writes(narrow, tmp_path):
    theirs = io.BytesIO()
    scipy.io.savemat(theirs, {"samples": np.array([block.samples for block in contents(narrow[0])[0]])})
    (out,) = export(narrow[0], tmp_path / "a.mat", tracks=False)
    assert theirs.getvalue()[128:] in out.read_bytes()


def streams(path):
    collection = sigmf.fromfile(str(path))
    collection.base_path = path.parent
    collection.verify_stream_hashes()
    files = [
        sigmf.fromfile(str(path.with_name(f"{name}.sigmf-meta"))) for name in collection.get_stream_names()
    ]
    for file in files:
        file.validate()
        assert file.get_global_field("core:num_channels") == 1
    return files


def test_a_collection_has_a_recording_for_each_chain_and_marks_the_gaps(narrow, tmp_path):
    written = export(narrow[0], tmp_path / "a.sigmf-collection")
    assert sorted(written) == sorted(tmp_path.iterdir())
    *chains, sent = streams(written[-1])
    blocks = contents(narrow[0])[0]
    np.testing.assert_array_equal([c.read_samples() for c in chains], np.hstack([b.samples for b in blocks]))
    np.testing.assert_array_equal(sent.read_samples(), np.hstack([block.symbols for block in blocks]))
    captures = json.loads(written[1].read_text())["captures"]
    assert [each["core:global_index"] for each in captures] == [1500 * block.sequence for block in blocks]


def test_a_wide_collections_spectrum_has_each_tone_at_its_frequency(wide, tmp_path):
    chain = streams(export(wide, tmp_path / "a.sigmf-collection")[-1])[1]
    rate_hz, centre_hz = chain.get_global_field("core:sample_rate"), chain.get_captures()[0]["core:frequency"]
    tones_hz = 120e9 + (np.arange(128) - 63.5) * 7.68e6
    analysis = np.exp(-2j * np.pi * np.outer(np.arange(128) / rate_hz, tones_hz - centre_hz)) / np.sqrt(128)
    recorded = np.vstack([block.samples[1] for block in contents(wide)[0]])
    found = chain.read_samples().reshape(-1, 128) @ analysis
    np.testing.assert_allclose(found, recorded, atol=1e-5 * np.abs(recorded).max())


@pytest.mark.parametrize("suffix", [*FORMATS, "sigmf-collection"])
def test_memory_does_not_grow_with_the_recording(wide, tmp_path, monkeypatch, suffix):
    def repeated(read):
        return [replace(read, blocks=[block], truths=[]) for block in read.blocks for _ in range(8)]

    name = rewrite(wide, tmp_path / "long", repeated)
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 1 << 20)
    monkeypatch.setattr(matfile, "CHUNK_BYTES", 1 << 20)
    tracemalloc.start()
    try:
        written = export(name, tmp_path / f"a.{suffix}", tracks=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < sum(path.stat().st_size for path in written) / 3


def test_the_command_shows_progress_and_overwrites_only_when_asked(narrow, tmp_path):
    out = tmp_path / "a.npz"
    out.write_text("mine")
    command = ["export", str(narrow[0]), "--out", str(out), "--no-tracks"]
    refused = CliRunner().invoke(app, command, catch_exceptions=False)
    assert (refused.exit_code, out.read_text()) == (2, "mine")
    assert "add --overwrite" in refused.output
    done = CliRunner().invoke(app, [*command, "--overwrite"], catch_exceptions=False)
    assert "Writing [##########] 100%" in done.output
    assert len(load(out)["samples"]) == len(narrow[1])


@pytest.mark.parametrize("suffix", [*FORMATS, "sigmf-collection"])
@pytest.mark.parametrize(
    ("fault", "raised"), [(KeyboardInterrupt(),) * 2, (OSError(28, "Full"), InputError())]
)
def test_an_export_that_breaks_off_leaves_the_old_file_and_no_other(narrow, tmp_path, suffix, fault, raised):
    def progress(stage, done, total):
        if stage == ("Writing" if suffix in FORMATS else "Reading") and done > total / 2:
            raise fault

    out = tmp_path / f"a.{suffix}"
    out.write_text("old")
    with pytest.raises(type(raised)):
        export(narrow[0], out, tracks=False, overwrite=True, progress=progress)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_file_that_appears_meanwhile_is_kept(narrow, tmp_path):
    out = tmp_path / "a.npz"
    with pytest.raises(InputError, match="exists"):
        export(narrow[0], out, tracks=False, progress=lambda *_: out.write_text("theirs"))
    assert out.read_text() == "theirs"


def test_a_damaged_recording_is_refused_with_the_count_that_is_intact(narrow, tmp_path):
    for file in narrow[0].parent.glob("narrow.*"):
        shutil.copy(file, tmp_path)
    with (tmp_path / "narrow.sigmf-data").open("r+b") as data:
        data.truncate(20 * 3200)
    with pytest.raises(InputError, match="cut short") as refusal:
        export(tmp_path / "narrow", tmp_path / "a.npz")
    count = int(re.search(r"--count (\d+)", str(refusal.value))[1])
    assert len(load(export(tmp_path / "narrow", tmp_path / "a.npz", count=count)[0])["tracks_m"]) == count


@pytest.mark.parametrize(
    ("out", "options", "message"),
    [
        ("a.csv", {}, "names no format"),
        ("no/a.npz", {}, "does not exist"),
        ("a.npz", {"first": 99}, "past the recording's 27 blocks"),
        ("a.npz", {"count": 0}, "at least 1"),
        ("a.sigmf-collection", {"truth": "t.csv"}, "holds no truth"),
        ("a.h5", {}, r'pip install "fdtwin\[hdf5]"'),
        ("a.mat", {}, "holds under 2.*--count 10 or less"),
    ],
)
def test_what_cannot_be_exported_is_refused(narrow, tmp_path, monkeypatch, out, options, message):
    monkeypatch.setitem(sys.modules, "h5py", None)
    monkeypatch.setattr(matfile, "MAX_VARIABLE_BYTES", 33_000)
    with pytest.raises(InputError, match=message):
        export(narrow[0], tmp_path / out, **options)
    assert list(tmp_path.iterdir()) == []
