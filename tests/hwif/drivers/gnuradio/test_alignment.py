"""Telling a break in the stream from what a moving echo does to a block."""

import numpy as np
import pytest

from hwif import Frame
from hwif.drivers.gnuradio.alignment import whole
from twin.node.modulation import gaussian

FRAME = Frame(slots=4, dwell=5, symbols=200)
LEAK = np.array([[90, 50j, -70, 40], [60j, 80, 30, -30j]])[:, FRAME.slot_of_symbol]


def judge(channel, seed):
    rng = np.random.default_rng(seed)
    symbols = 1j ** rng.integers(4, size=200)
    return whole(channel * symbols + gaussian(rng, 2, 200), symbols, FRAME, 1, 1.0)


def echo(doppler_hz, null_at):
    """As strong as the leakage, and opposite to it at one sample."""
    return -LEAK * np.exp(2j * np.pi * doppler_hz * (np.arange(200) - null_at) / 150e3)


@pytest.mark.parametrize("doppler_hz", [30, 100, -200, 400])
@pytest.mark.parametrize("others", [True, False])
def test_an_echo_that_cancels_the_leakage_at_the_end_is_no_break(doppler_hz, others):
    channel = np.where(FRAME.slot_of_symbol == 3, LEAK + echo(doppler_hz, 197.5), LEAK * others)
    assert all(judge(channel, seed) for seed in range(50))


@pytest.mark.parametrize("doppler_hz", [0, 100, -400])
def test_silence_from_any_sample_on_is_a_break(doppler_hz):
    channel = LEAK + 0.5 * echo(doppler_hz, 0)
    assert judge(channel, 0)
    assert [at for at in range(20, 200) if judge(channel * (np.arange(200) < at), at)] == []


def test_silence_in_two_slots_is_a_break_however_fast_the_echo():
    assert [at for at in range(20, 195) if judge(echo(1600, 0) * (np.arange(200) < at), at)] == []
