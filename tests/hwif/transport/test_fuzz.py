"""Whatever arrives, each end answers with one of the contract's errors."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hwif
from hwif.text import printable
from hwif.transport.wire import REPLY, Message, WireError
from tests.hwif.fake import FRAME, Fake, beams, capabilities
from tests.hwif.transport.damage import Wire, once

bounded = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def converse(client):
    for call in (
        client.capabilities,
        lambda: client.start(FRAME, "lockstep"),
        lambda: client.set_beams(beams()),
        lambda: client.set_tx(True),
        lambda: client.read(2, 0),
        client.read_truth,
        lambda: client.control("note", {"a": [1]}),
    ):
        try:
            call()
        except hwif.FrontEndError as error:
            yield str(error)


@bounded
@given(st.sampled_from(["request", "reply"]), st.integers(0, 6), st.randoms(use_true_random=True))
def test_a_damaged_message_is_refused_and_the_link_goes_on(side, turn, rng):
    client = Wire(Fake(), **{side: once(turn, rng)}).client()
    for message in converse(client):
        assert message.isprintable()
        assert "failed with" not in message
    # Where an early failure saved a request, the damage comes in this round.
    list(converse(client))
    assert list(converse(client)) == []


def test_false_lengths_reserve_no_memory():
    header = (b"\xdd" + (1 << 20).to_bytes(4, "big")) * 20 + b"\xc0" * (1 << 20)
    tracemalloc.start()
    try:
        with pytest.raises(WireError):
            Message([header], REPLY)
        assert tracemalloc.get_traced_memory()[1] < 4 * len(header)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("carrier_hz", {"carrier_hz": 2.0**64}),
        ("chain_noise_w", {"chain_noise_w": 1e308}),
        ("load_s", {"load_s": 1e308}),
        ("pattern_exponent", {"tx": replace(capabilities().tx, pattern_exponent=1e308)}),
        (
            "positions_m",
            {"tx": replace(capabilities().tx, positions_m=capabilities().tx.positions_m * 1e300)},
        ),
        ("feed", {"tx": replace(capabilities().tx, feed=np.full(8, 1e300j))}),
    ],
)
def test_absurd_capabilities_are_refused(name, changes):
    with pytest.raises(hwif.FrontEndError, match=name):
        hwif.check_capabilities(replace(capabilities(), **changes))


def test_a_server_cannot_send_escape_sequences():
    driver = Fake()
    driver.declared = replace(driver.declared, name="a\x1b[2Jb")
    client = Wire(driver).client()
    assert client.capabilities().name == r"a\x1b[2Jb"
    client.start(FRAME, "lockstep")
    driver.error = hwif.FrontEndError("\x9b31m\r\u202e")
    with pytest.raises(hwif.FrontEndError, match=r"^\\x9b31m\\r\\u202e$"):
        client.read(1, 0)


def test_ordinary_text_is_left_alone():
    text = "Prüfstand 3\u00a0№ 7:\t√W × 2\nC:\\lab"
    assert printable(text) == text


def test_a_driver_whose_truth_is_no_truth_is_named():
    driver = Fake()
    driver.read_truth = lambda: [{"ue_m": 1}]
    client = Wire(driver).client()
    client.start(FRAME, "lockstep")
    with pytest.raises(hwif.FrontEndError, match="truth is not a list"):
        client.read(1, 0)
