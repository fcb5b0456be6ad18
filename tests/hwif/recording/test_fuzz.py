"""A damaged recording is replayed or refused, and nothing else. FDTWIN_FUZZ_ROUNDS lengthens the search."""

import json
import os
import random
import shutil
import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hwif.recording import Files, Reader, RecordingError, Start, Writer, journal
from hwif.transport import wire
from twin.errors import InputError
from twin.scenario import open_recording, replay

ROUNDS = int(os.environ.get("FDTWIN_FUZZ_ROUNDS", "60"))
ODD = [
    None,
    True,
    -1,
    0,
    3,
    2**40,
    2**63 - 1,
    1e-300,
    1e300,
    np.nan,
    np.inf,
    "",
    "x\0",
    [],
    [[]],
    {},
    {"a": 1},
]


def rewritten(name, reads=3, header=lambda header: header, entry=lambda entry: entry):
    with Reader("old") as reader, Writer(name, overwrite=True) as writer:
        writer.begin(header(reader.header), entry(next(reader)))
        for _ in range(reads):
            writer.add(entry(next(reader)))
    return Files.of(name)


def scramble(content, rng):
    content, at = bytearray(content), rng.randrange(rng.choice([len(content), min(len(content), 2000)]))
    content[at : at + rng.choice([0, 1, 1, 8, len(content)])] = rng.randbytes(rng.choice([0, 1, 1, 8]))
    return content


def spoil(tree, rng):
    """Replace one value, at any depth."""

    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
            yield node, key
            yield from places(node[key])

    node, key = rng.choice(list(places(tree)))
    node[key] = rng.choice(ODD)
    return key, node[key]


def refused(job, *arguments):
    try:
        job(*arguments)
    except (RecordingError, InputError):
        return True
    return False


def read_all(name):
    with Reader(name) as reader:
        return list(reader)


@pytest.mark.parametrize("name", ["take.sigmf-meta", "a.sigmf", "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip"])
def test_damaged_bytes(name):
    files = rewritten("take")
    os.mkdir("inner")
    for path in files[:2]:
        shutil.copy(path, "inner")
    files.journal.unlink()
    if name.endswith("zip"):
        shutil.make_archive("a.sigmf", "zip", base_dir="inner")
    elif name.startswith("a"):
        with tarfile.open(name, "w:" + name[8:]) as tar:
            tar.add("inner")
    whole, count = Path(name).read_bytes(), 0
    assert len(read_all(name)) == 4
    for seed in range(ROUNDS):
        Path(name).write_bytes(scramble(whole, random.Random(seed)))
        count += refused(read_all, name)
    assert count > ROUNDS // 10


def spoil_journal(path, whole, rng):
    path.write_bytes(whole)
    with path.open("rb") as file:
        file.seek(len(journal.MAGIC))
        messages = list(iter(lambda: journal.unpack(file, len(whole)), None))
    change = spoil(rng.choice(messages).header, rng)
    entries = ([*wire.Writer(wire.REPLY).finish(each.header), *each._unused.values()] for each in messages)
    path.write_bytes(journal.MAGIC + b"".join(map(journal.pack, entries)))
    return change


def test_odd_values_under_right_checksums():
    path = rewritten("take").journal
    whole, count = path.read_bytes(), 0
    for seed in range(ROUNDS):
        print(seed, spoil_journal(path, whole, random.Random(seed)))
        count += refused(replay, "take")
    assert count > ROUNDS // 10


def with_settings(header, change):
    stored = json.loads(header.texts["settings"])
    change(stored)
    return replace(header, texts={**header.texts, "settings": json.dumps(stored)})


def test_odd_settings():
    count = 0
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        rewritten("take", 1, lambda header, rng=rng: with_settings(header, lambda tree: spoil(tree, rng)))
        count += refused(lambda: open_recording("take")[0].close())
    assert count > ROUNDS // 10


@pytest.mark.parametrize("factor", [np.nan, 1e30])
def test_an_impossible_si_estimate_is_blamed_on_the_recording(factor):
    def change(entry):
        return replace(entry, si_estimate=entry.si_estimate * factor) if isinstance(entry, Start) else entry

    rewritten("take", entry=change)
    with pytest.raises(InputError, match=r"take\.sigmf-meta holds what cannot be replayed"):
        replay("take")


@pytest.mark.parametrize("factor", [0, np.nan, 1e30])
def test_a_calibration_in_the_header_is_checked(factor):
    def change(header):
        key = "calibration.si_channel"
        return replace(header, arrays={**header.arrays, key: header.arrays[key] * factor})

    rewritten("take", header=change)
    with pytest.raises(InputError, match=r"take\.sigmf-meta.*si_channel"):
        replay("take")
