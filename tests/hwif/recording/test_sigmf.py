"""A recording as other SigMF tools see it and pass it on."""

import json
import os
import re
import shutil
import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sigmf

import hwif.recording
from hwif.recording import Files, Read, Reader, RecordingError, Start, Writer, meta
from twin.scenario import load, play, replay
from twin.sensing.calibration import Calibration

PERIOD = 1500


def copy_of_old(name):
    with Reader("old") as reader, Writer(name) as writer:
        writer.begin(reader.header, next(reader))
        for entry in reader:
            writer.add(entry)


def segments(name):
    opened = sigmf.fromfile(f"{name}.sigmf-meta")
    opened.validate()
    return opened.get_captures()


def logged(name):
    replay(name, log="log.csv")
    return Path("log.csv").read_bytes()


def remove(name):
    for path in Files.of(name):
        path.unlink()


def test_every_gap_is_marked_between_blocks_and_after_losses():
    copy_of_old("take")
    found = segments("take")
    assert [each["core:sample_start"] for each in found] == list(range(0, 18 * 80, 80))
    assert [each["core:global_index"] for each in found] == [PERIOD * n for n in (*range(10), *range(12, 20))]
    assert {each["core:frequency"] for each in found} == {120e9}


def test_a_gapless_stream_has_a_segment_only_after_a_loss():
    with Reader("old") as reader, Writer("take") as writer:
        gapless = replace(reader.header.frame, blocks_per_s=150e3 / 80)
        writer.begin(replace(reader.header, frame=gapless), next(reader))
        list(map(writer.add, reader))
    found = [(each["core:sample_start"], each["core:global_index"]) for each in segments("take")]
    assert found == [(0, 0), (800, 960)]


def test_restarts_are_marked_even_before_the_recording_is_closed():
    with Reader("old") as reader:
        header, (start, first, *_) = reader.header, reader
    with Writer("take") as writer:
        writer.begin(header, start)
        for step in (0, 1, Start(7), 7, Start(0), 0, 1):
            read = None if isinstance(step, Start) else Read([replace(first.blocks[0], sequence=step)])
            writer.add(read or step)
        unfinished = segments("take")
    assert segments("take") == unfinished
    indices = [each["core:global_index"] for each in unfinished]
    assert indices[:3] == [0, PERIOD, 7 * PERIOD]
    assert indices[3] >= 8 * PERIOD
    assert indices[4] == indices[3] + PERIOD
    assert [n for n, each in enumerate(unfinished) if each.get("fdtwin:restart")] == [2, 3]
    assert [n for n, each in enumerate(unfinished) if "core:datetime" in each] == [0, 2, 3]

    defined = (Path(hwif.recording.__file__).parent / "fdtwin.sigmf-ext.md").read_text("utf-8")
    text = Path("take.sigmf-meta").read_text()
    assert set(re.findall(r'"(fdtwin:\w+)"', text)) == set(re.findall(r"^\| `(fdtwin:\w+)`", defined, re.M))
    assert f"v{json.loads(text)['global']['core:extensions'][0]['version']}\n" in defined


def test_a_crash_within_a_segment_loses_no_block():
    with Reader("old") as reader, Writer("take") as writer:
        writer.begin(reader.header, next(reader))
        list(map(writer.add, reader))
        unfinished = Path("take.sigmf-meta").read_bytes()
    Path("take.sigmf-meta").write_bytes(unfinished[:-40])
    assert logged("take") == logged("old")


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_an_archive_of_the_sigmf_package_replays_by_itself(fdtwin, suffix):
    if suffix not in getattr(sigmf.keys, "SIGMF_ARCHIVE_EXTS", [".sigmf"]):
        pytest.skip("this sigmf does not compress")
    copy_of_old("take")
    opened = sigmf.fromfile("take.sigmf-meta")
    opened.add_annotation(0, 80, {"core:comment": 'the "captures": [ of Müller'})
    opened.add_capture(80, {"fdtwin:time_s": 0, "core:frequency": 1e9})
    opened.archive(f"sent{suffix}")
    del opened
    remove("take")
    assert logged(f"sent{suffix}") == logged("sent") == logged("old")
    result = fdtwin(f"replay sent{suffix} --log sent{suffix}")
    assert (result.exit_code, "an input of this run" in result.stderr) == (2, True)


def test_metadata_and_samples_alone_replay_as_when_an_archive_is_unpacked():
    copy_of_old("take")
    os.remove("take.fdtwin-journal")
    assert logged("take") == logged("old")


@pytest.mark.parametrize("name", ["old", "long"])
def test_an_archive_without_the_copy_needs_the_journal_beside_it_or_in_it(monkeypatch, name):
    monkeypatch.setattr(meta, "MAX_COPIED_JOURNAL_BYTES", 1000)
    copy_of_old("long")
    expected = logged("old")
    os.mkdir("far")
    sigmf.fromfile(f"{name}.sigmf-meta").archive("far/sent.sigmf")
    with pytest.raises(RecordingError, match=r"beside the archive, as sent\.fdtwin-journal"):
        Reader("far/sent.sigmf")
    shutil.copy(f"{name}.fdtwin-journal", "far/sent.fdtwin-journal")
    assert logged("far/sent.sigmf") == expected
    os.remove("far/sent.fdtwin-journal")
    with tarfile.open("far/sent.sigmf", "a") as tar:
        tar.add(f"{name}.fdtwin-journal")
    assert logged("far/sent.sigmf") == expected


@pytest.mark.parametrize(
    ("members", "said"),
    [
        (["small.toml"], "holds 0 recordings"),
        (["old.sigmf-meta", "take.sigmf-meta"], "holds 2 recordings"),
        (["old.sigmf-meta"], "lacks the RX chains' samples"),
    ],
)
def test_an_archive_of_something_else_is_refused(members, said):
    copy_of_old("take")
    with tarfile.open("sent.sigmf", "w") as tar:
        list(map(tar.add, members))
    with pytest.raises(RecordingError, match=said):
        Reader("sent.sigmf")


def test_no_file_names_a_folder_of_the_user(tmp_path):
    folder = tmp_path / "private_folder"
    folder.mkdir()
    (folder / "path.csv").write_text("time_s,x_m,y_m,z_m\n0,0.4,2.0,0.6\n1,0.6,2.2,0.6\n")
    twin = load("small.toml").twin()
    made = Calibration.of(twin.capabilities(), si_channel=np.array(twin.si_estimate()))
    (folder / "cal.npz").write_bytes(made.to_bytes())
    keys = dict.fromkeys(("targets.0.trajectory", "ue.trajectory"), folder / "path.csv")
    play(
        "small.toml", overrides=keys | {"calibration": folder / "cal.npz", "duration_s": 0.03}, record="take"
    )
    content = b"".join(path.read_bytes() for path in Files.of("take"))
    assert b'"path.csv"' in content
    assert b"private_folder" not in content
    assert tmp_path.name.encode() not in content
