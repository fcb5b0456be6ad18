"""Crashes, full disks, names that are taken, and files that are not what they should be."""

import json
import os
import struct
import subprocess
import sys
import time
import tracemalloc
import zlib
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sigmf

from hwif.recording import Files, Read, Reader, RecordingError, Writer, journal
from hwif.transport import wire
from twin.scenario import Session, load, replay

OLD = Files.of("old")


def set_global(key, value):
    document = json.loads(OLD.meta.read_text())
    document["global"][key] = value
    document["global"] = {key: value for key, value in document["global"].items() if value is not None}
    OLD.meta.write_text(json.dumps(document))


def flip(path, at):
    content = bytearray(path.read_bytes())
    content[at] ^= 0x10
    path.write_bytes(content)


def cut(path, share):
    os.truncate(path, int(path.stat().st_size * share))


def count_blocks(name):
    with Reader(name) as reader:
        return sum(len(entry.blocks) for entry in reader if isinstance(entry, Read))


def sigmf_blocks(name):
    opened = sigmf.fromfile(name)
    opened.validate()
    return len(opened.read_samples()) / 80


def test_a_killed_run_leaves_all_that_it_had_processed(fdtwin):
    script = (
        "from twin.scenario import play\n"
        "play('small.toml', overrides=['duration_s=1000', 'node.rx_chains=3'], record='take',"
        " observer=lambda batch: print(flush=True))"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as child:
        for _ in range(25):
            child.stdout.readline()
        time.sleep(0.01)
        child.kill()
        processed = 25 + len(child.stdout.readlines())
    assert sigmf_blocks("take.sigmf-meta") >= processed
    result = fdtwin("replay take.sigmf-meta --report r.json")
    assert result.exit_code == 0
    assert "never finished" in result.stderr
    report = json.loads(Path("r.json").read_text())
    assert report["blocks"] >= processed
    assert report["track_held"] == 1


def test_a_crash_within_an_entry_loses_that_entry_alone():
    set_global("fdtwin:blocks", None)
    os.truncate(OLD.journal, OLD.journal.stat().st_size - 100)
    assert count_blocks("old") == 17


def test_a_full_disk_ends_the_recording_and_not_the_run():
    pytest.importorskip("resource", reason="only Unix can limit a file's size")
    script = (
        "import resource; from twin.cli import main\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (200_001, 200_001)); main()"
    )
    line = "run small.toml --set duration_s=0.4 --record take --report r.json"
    done = subprocess.run([sys.executable, "-B", "-c", script, *line.split()], capture_output=True, text=True)
    kept = count_blocks("take")
    assert done.returncode == 1, done.stderr
    assert "The recording has stopped" in done.stderr
    assert f"first {kept} blocks are kept" in done.stderr.splitlines()[-1]
    assert json.loads(Path("r.json").read_text())["blocks"] == 40
    assert 5 < kept == sigmf_blocks("take.sigmf-meta") == replay("take").blocks < 40


@pytest.mark.parametrize("failing", range(8))
def test_a_disk_that_fills_in_any_write_leaves_whole_blocks_or_nothing(monkeypatch, failing):
    writes = iter(range(99))

    def write(file, content):
        full = next(writes) >= failing
        file.write(content[:13] if full else content)
        if full:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("hwif.recording.writer._write", write)
    before = set(os.listdir())
    with Reader("old") as reader:
        writer = Writer("take")
        writer.begin(reader.header, next(reader))
        with pytest.raises(RecordingError, match="No space left"):
            list(map(writer.add, reader))
    kept = max(failing - 1, 0) // 2
    assert set(os.listdir()) - before == set(map(str, Files.of("take") if kept else ()))
    assert not kept or count_blocks("take") == sigmf_blocks("take") == kept


@pytest.mark.parametrize("taken", Files.of("take"), ids=str)
def test_no_file_is_replaced_unasked(fdtwin, taken):
    taken.write_text("precious")
    result = fdtwin("run small.toml --record take")
    assert result.exit_code == 2
    assert f"{taken} exists already" in result.stderr
    assert [path.read_text() for path in Path().glob("take*")] == ["precious"]


def test_overwriting_waits_for_the_first_block():
    scenario = load("small.toml")
    with Session(scenario.twin(), scenario.settings, "lockstep") as session:
        session.record("old", overwrite=True)
        session.stop_recording()
        assert count_blocks("old") == 18
        session.record("old.sigmf-meta", overwrite=True)
        assert "was not written" in session.step().notices[-1].text
    assert count_blocks("old") == sigmf_blocks("old") == 1


def test_a_name_that_is_taken_in_the_meantime_is_left_alone():
    scenario = load("small.toml")
    with Session(scenario.twin(), scenario.settings, "lockstep") as session:
        session.record("take")
        Files.of("take").journal.write_text("precious")
        assert session.step().updates
        assert "Nothing was recorded" in session.recording_error
    assert [path.read_text() for path in Path().glob("take*")] == ["precious"]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("run small.toml --record nowhere/take", "does not exist"),
        ("run small.toml --record ./", "does not name a recording"),
        ("run small.toml --record take --log take.sigmf-data", "also given as --log"),
        ("replay old --log old.fdtwin-journal", "an input of this run"),
        ("replay absent.sigmf-meta", "no such recording"),
    ],
)
def test_a_bad_name_is_refused(fdtwin, line, said):
    result = fdtwin(line)
    assert (result.exit_code, said in result.stderr) == (2, True), result.stderr
    assert count_blocks("old") == 18


def foreign():
    made = sigmf.SigMFFile(data_file=OLD.data, global_info={"core:datatype": "cf32_le"})
    OLD.meta.write_text(made.dumps())


def boastful():
    prefix = struct.pack("<III", 2**32 - 1, 1, 0)
    OLD.journal.write_bytes(journal.MAGIC + prefix + struct.pack("<I", zlib.crc32(prefix)))


@pytest.mark.parametrize(
    ("harm", "said"),
    [
        (foreign, "the symbols sent, the beams"),
        (lambda: set_global("fdtwin:format", 2), "version 2, and this release reads version 1"),
        (lambda: set_global("fdtwin:id", "other"), "belongs to another recording"),
        (lambda: set_global("fdtwin:id", None), "fdtwin:id is missing"),
        (lambda: set_global("core:num_channels", 10**12), "there are 2 chains"),
        (lambda: set_global("core:datatype", "ci16_le"), "not cf32_le"),
        (lambda: cut(OLD.meta, 0.5), "not whole JSON"),
        (lambda: OLD.meta.write_text("[" * 100_000), "not whole JSON"),
        (lambda: OLD.meta.write_text("[]"), '"global" object is missing'),
        (OLD.meta.unlink, "old.sigmf-meta is missing"),
        (OLD.data.unlink, "old.sigmf-data is missing, and with it the RX chains' samples"),
        (OLD.journal.unlink, "old.fdtwin-journal is missing, and with it the symbols, beams"),
        (lambda: cut(OLD.data, 0), "samples are missing. No block"),
        (lambda: cut(OLD.journal, 0), "description is missing"),
        (lambda: cut(OLD.journal, 0.7), "symbols, beams and UE reports are missing. Only the first"),
        (lambda: flip(OLD.data, 5000), "samples fail their checksum. Only the first 3 of 18"),
        (lambda: flip(OLD.journal, -9), "fails its checksum. Only the first 17 of 18"),
        (boastful, "beyond the limits"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_is_named(fdtwin, harm, said):
    harm()
    result = fdtwin("replay old.sigmf-meta")
    assert (result.exit_code, said in result.stderr) == (2, True), result.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_metadata_may_be_edited_and_saved_again(encoding):
    set_global("core:num_channels", 2.0)
    OLD.meta.write_text(OLD.meta.read_text().replace("The RX", "Müller's RX"), encoding)
    assert count_blocks("old") == 18


def test_what_precedes_the_damage_is_still_written(fdtwin):
    cut(OLD.data, 0.5)
    assert fdtwin("replay old --log l.csv --report r.json").exit_code == 2
    report = json.loads(Path("r.json").read_text())
    assert report["blocks"] == len(Path("l.csv").read_text().splitlines()) - 1 == 9
    assert "broke off" in report["unmet"][0]


def test_no_flipped_bit_goes_unnoticed_even_after_a_crash():
    set_global("fdtwin:blocks", None)
    for at in [*range(36), *np.random.default_rng(0).integers(OLD.journal.stat().st_size, size=40)]:
        flip(OLD.journal, at)
        with pytest.raises(RecordingError, match="journal is damaged"):
            count_blocks("old")
        flip(OLD.journal, at)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda header: header["header"]["frame"].update(symbols=2**40), "impossible stream"),
        (lambda header: header["header"]["capabilities"]["rx"].update(chains=2**40), "impossible stream"),
        (lambda header: header["header"]["frame"].update(slots=8), "beams.tx must be of the shape"),
        (lambda header: header["start"]["si_estimate"].update(shape=[10**6, 10**6]), "too large"),
        (lambda header: header["start"]["si_estimate"].update(dtype="object"), "dtype must be"),
        (lambda header: header["blocks"].update(count=2**40), "blocks.count must be"),
        (lambda header: header["blocks"].update(count=4000), "samples are missing"),
        (lambda header: header["blocks"]["columns"].update(beams=[3]), "table is missing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_claims_are_checked_before_memory_is_taken(change, said):
    rewrite(change)
    tracemalloc.start()
    try:
        with pytest.raises(RecordingError, match=said):
            count_blocks("old")
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_records_may_gain_and_lose_fields():
    def change(header):
        columns = header["blocks"]["columns"]
        columns["unheard_of"] = columns.pop("late")

    rewrite(change)
    with OLD.journal.open("ab") as file:
        file.write(journal.pack(wire.Writer(wire.REPLY).finish({"kind": "unheard of"})))
    assert count_blocks("old") == 18


def rewrite(change):
    """Change each entry that has the keys concerned, with the checksums made right."""
    entries = [journal.MAGIC]
    with OLD.journal.open("rb") as file:
        file.seek(len(journal.MAGIC))
        while message := journal.unpack(file, 10**9):
            with suppress(KeyError):
                change(message.header)
            header = wire.Writer(wire.REPLY).finish(message.header)
            entries.append(journal.pack([*header, *message._unused.values()]))
    OLD.journal.write_bytes(b"".join(entries))


def test_memory_does_not_grow_with_the_length():
    with Reader("old") as reader:
        header, (start, *_, last) = reader.header, reader

    def peak_bytes(count):
        tracemalloc.start()
        with Writer(f"long{count}") as writer:
            writer.begin(header, start)
            for index in range(count):
                beams = replace(last.blocks[0].beams, id=index)
                writer.add(Read([replace(last.blocks[0], sequence=index, beams=beams)], last.truths))
        assert count_blocks(f"long{count}") == count
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(300) < 1.5 * peak_bytes(30)
