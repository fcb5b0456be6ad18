"""The decoder gives back what was sent, and meets anything else with a WireError."""

import copy
import dataclasses
import random
import re
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import hwif
from hwif.transport.codec import codec, get
from hwif.transport.tables import TRUTH, KnownTables, SentTables
from hwif.transport.wire import REPLY, Message, WireError, Writer
from tests.hwif.fake import FRAME, Fake, beams, capabilities, same

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
DTYPES = st.sampled_from(["?", "u1", "i2", "u4", "i8", "f4", "f8", "c8", "c16"])
ARRAYS = arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3))
ODD = [None, True, -1, 0, 1, 3, 2**63, 1.5, float("nan"), "", "int8", b"x", [], [None], [[]], [0, 2**62], {}]


def cross(hint, value):
    writer = Writer(REPLY)
    frames = writer.finish({"value": codec(hint).write(value, writer, "value")})
    return get(Message(frames, REPLY), "value", hint)


def full_message():
    driver, writer = Fake(), Writer(REPLY)
    driver.start(FRAME, "lockstep")
    driver.set_beams(beams(), 1)
    header = {
        "blocks": SentTables().write_blocks(driver.read(3, 0), (), writer),
        "truth": TRUTH.write_batch(driver.read_truth(), writer, "truth"),
        "capabilities": codec(hwif.Capabilities).write(capabilities(), writer, "capabilities"),
    }
    return writer.finish(header)


def decode(frames):
    message = Message(frames, REPLY)
    KnownTables().read_blocks(message)
    TRUTH.read_batch(message.header.get("truth"), message, "truth")
    return get(message, "capabilities", hwif.Capabilities)


def places(node):
    if isinstance(node, dict | list):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key])


@seeded
@given(st.lists(st.dictionaries(st.sampled_from("abc"), ARRAYS), max_size=4))
def test_any_batch_comes_back_exactly(rows):
    truth, writer = [hwif.Truth(n, values) for n, values in enumerate(rows)], Writer(REPLY)
    message = Message(writer.finish({"truth": TRUTH.write_batch(truth, writer, "truth")}), REPLY)
    assert same(TRUTH.read_batch(message.header["truth"], message, "truth"), truth)


@seeded
@given(st.lists(st.binary(max_size=40), max_size=3))
def test_noise_is_a_wire_error(frames):
    with pytest.raises(WireError):
        decode(frames)


def test_a_damaged_message_decodes_or_is_a_wire_error():
    rng, good, refused = random.Random(0), full_message(), 0
    assert same(decode(good), capabilities())
    for _ in range(1500):
        frames, header = list(good), msgpack.unpackb(good[0])
        node, key = rng.choice(list(places(header)))
        damage = rng.randrange(5)
        if damage == 0:
            del node[key]
        elif damage < 3:
            node[key] = copy.deepcopy(rng.choice(ODD))
        frames[0] = msgpack.packb(header)
        if damage == 3:
            at = rng.randrange(len(frames[0]))
            frames[0] = frames[0][:at] + rng.randbytes(1) + frames[0][at + 1 :]
        elif damage == 4:
            at = rng.randrange(len(frames))
            frames[at] = frames[at][: rng.randrange(len(frames[at]))]
        try:
            decode(frames)
        except WireError:
            refused += 1
    assert 1000 < refused < 1500


def test_byte_order_strides_and_numpy_scalars_are_put_right():
    position_m = np.arange(6, dtype=">f8")[::2]
    report = cross(hwif.UeReport, hwif.UeReport(position_m, np.float32(0.5), np.arange(2)))
    assert same(report, hwif.UeReport(np.array([0.0, 2.0, 4.0]), 0.5, np.array([0j, 1])))
    with pytest.raises(WireError, match="real array"):
        cross(hwif.UeReport, hwif.UeReport(position_m * 1j, 0.5))


def test_unknown_fields_are_ignored_and_missing_ones_take_their_default():
    header = {"version": 1, "frame": {"slots": 2, "added_later": [1]}}
    assert get(Message([msgpack.packb(header)], REPLY), "frame", hwif.Frame) == hwif.Frame(slots=2)


@pytest.mark.parametrize(
    "name", ["Beams", "Block", "Capabilities", "Frame", "Panel", "Tolerances", "Truth", "UeReport"]
)
def test_the_specification_names_every_field(name):
    record = getattr(hwif, name)
    page = (Path(__file__).parents[3] / "docs" / "protocol.md").read_text("utf-8")
    assert {field.name for field in dataclasses.fields(record)} <= set(re.findall(r"`(\w+)`", page))
