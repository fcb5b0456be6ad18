"""A wide recording: its layout in SigMF, its version, and its exact replay."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sigmf

import hwif
from hwif.conformance import conform
from hwif.drivers.replay import Replay
from hwif.recording import Header, Read, Reader, RecordingError, Start, Writer
from hwif.transport import wire
from tests.hwif.fake import FRAME, capabilities, same
from tests.hwif.recording.test_exact import assert_exact
from tests.independent import Independent, straight

WIDE = replace(FRAME, subcarriers=3, spacing_hz=1e6)
META = Path("take.sigmf-meta")


def record(frame, count=3):
    rng, blocks = np.random.default_rng(0), []
    for n in range(count):
        values = rng.standard_normal((3, frame.symbols, *frame.tone_axis, 2), np.float32)
        values = values.view(np.complex64)[..., 0]
        blocks.append(hwif.Block(n, n / 100 + frame.symbols / 3e5, values[:2], values[2], None))
    with Writer("take") as writer:
        writer.begin(Header(capabilities(max_subcarriers=8, max_bandwidth_hz=1e9), frame), Start(0))
        writer.add(Read(blocks, [hwif.Truth(n) for n in range(count)]))
    return blocks


def reads():
    with Reader("take") as reader:
        return [entry for entry in reader if isinstance(entry, Read)]


def test_each_tone_of_each_chain_is_a_sigmf_channel():
    blocks = record(WIDE)
    assert same(reads()[0].blocks, blocks)
    recording = sigmf.fromfile(str(META))
    recording.validate()
    assert recording.get_global_field("fdtwin:spacing_hz") == 1e6
    samples = recording.read_samples()
    assert samples.shape == (60, 6)
    for chain, tone in np.ndindex(2, 3):
        wanted = np.concatenate([block.samples[chain, :, tone] for block in blocks])
        assert np.array_equal(samples[:, 3 * chain + tone], wanted)


@pytest.mark.parametrize(("frame", "version"), [(FRAME, 1), (WIDE, 2)])
def test_only_tones_raise_the_version(frame, version):
    record(frame)
    fields = json.loads(META.read_text())["global"]
    assert fields["fdtwin:format"] == version
    defined = (Path(hwif.__file__).parent / "recording" / "fdtwin.sigmf-ext.md").read_text("utf-8")
    assert all(f"`{key}`" in defined for key in fields if key.startswith("fdtwin:"))


@pytest.mark.parametrize(
    ("key", "value", "said"),
    [
        ("fdtwin:format", 4, "Upgrade fdtwin"),
        ("fdtwin:format", 1, "states 1 subcarriers"),
        ("fdtwin:subcarriers", 6, "states 6 subcarriers"),
        ("core:num_channels", 2, "2 chains of 3 tones"),
    ],
)
def test_metadata_that_disagrees_about_the_tones_is_refused(key, value, said):
    record(WIDE)
    document = json.loads(META.read_text())
    document["global"][key] = value
    META.write_text(json.dumps(document))
    with pytest.raises(RecordingError, match=said):
        Reader("take")


def test_a_read_too_large_for_one_entry_is_stored_in_parts(monkeypatch):
    monkeypatch.setattr(wire, "REPLY", replace(wire.REPLY, array_bytes=2 * 8 * 6 * 20))
    blocks = record(WIDE, 5)
    assert [[truth.sequence for truth in read.truths] for read in reads()] == [[0, 1], [2, 3], [4]]
    assert same([block for read in reads() for block in read.blocks], blocks)


def test_the_driver_plays_only_the_recorded_tones():
    record(WIDE, 40)
    with Replay("take") as driver:
        with pytest.raises(hwif.RefusedError, match="subcarriers = 3"):
            driver.start(FRAME, "lockstep")
        results = list(conform(driver, frame=WIDE, checks=["life_cycle", "frame_refusals"]))
    assert {(result.outcome, result.subcarriers) for result in results} == {("passed", 3)}


def test_the_wide_twin_replays_exactly():
    assert_exact("wideband", overrides=["duration_s=0.5"])


def test_another_front_end_replays_exactly_whatever_its_memory_order():
    class Transposed(Independent):
        def block(self):
            block = super().block()
            return replace(block, samples=np.asfortranarray(block.samples))

    band = ["frame.subcarriers=32", "frame.spacing_hz=7.68e6", "frame.blocks_per_s=50", "duration_s=0.5"]
    front_end = Transposed(straight((1.2, 2.6, 1.0), (-0.3, 0.3, 0.1)))
    assert_exact("empty", overrides=band, connect=front_end)
