"""The example's USRP branch in real GNU Radio, with a mock for gr-uhd's two blocks."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.hwif.drivers.gnuradio.gnuradio_python import PYTHON, needs_gnuradio

pytestmark = needs_gnuradio
SYMBOLS = 25


def play(*options):
    command = [PYTHON, "-B", Path(__file__).with_name("mock_usrp.py"), str(SYMBOLS), *options]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, check=False)


def on_the_air(*options):
    """Each sample's tick by the rules of gr-uhd's sink, the samples, and the ticks that the driver hears."""
    result = play(*options)
    assert result.returncode == 0, result.stderr
    seen = json.loads(result.stdout.splitlines()[-1])
    ticks, tick, is_open = [], seen["opened"], True
    for offset in range(len(seen["sent"])):
        tags = {key: value for at, key, value in seen["tags"] if at == offset}
        assert ("tx_sob" in tags) == ("tx_time" in tags) == (not is_open)
        if tags.get("tx_sob"):
            assert 0 <= tags["tx_time"][1] < 1
            tick = tags["tx_time"][0] * 10**6 + tags["tx_time"][1] * 1e6
        ticks.append(tick)
        tick, is_open = tick + 1, not tags.get("tx_eob")
    return np.array(ticks), np.array(seen["sent"]), np.array(seen["heard"])


def test_a_timed_burst_opens_at_the_first_sample_and_after_an_underrun():
    ticks, sent, heard = on_the_air("--samples-per-symbol", "8")
    count = 8 * SYMBOLS
    assert sent[sent > 0].tolist() == list(range(1, 3 * count + 1))
    expected = np.r_[1_007_505_000 + np.arange(2 * count), 1_009_005_000 + np.arange(count)]
    late = ticks[sent > 0] - expected
    assert set(np.round(late, 3)) <= {0, 8}
    assert np.ptp(late[: 2 * count]) < 1e-3
    # The zeros that end a burst are late, so the radio drops them and the sequencer does not count them.
    assert (ticks[sent == 0] < [1007.5e6, 1009e6]).all()
    # The receiver keeps the symbols' grid from its start, and through an overflow.
    own = 8 + np.arange(len(heard))
    assert heard.tolist() == np.where((own >= 3003) & (own < 3700), 0, own).tolist()


def test_with_a_symbol_rate_each_symbol_is_a_burst_and_only_its_samples_are_heard():
    options = "--samples-per-symbol", "16", "--symbol-rate-hz", "1e4", "--latency-samples", "7"
    ticks, sent, heard = on_the_air(*options)
    bursts = np.round(ticks[sent > 0], 3).reshape(-1, 16)
    assert sent[sent > 0].tolist() == list(range(1, 3 * 16 * SYMBOLS + 1))
    assert (bursts % 100 == np.arange(16)).all()
    assert np.flatnonzero(np.diff(bursts[:, 0]) != 100).tolist() == [2 * SYMBOLS - 1]
    assert bursts[[0, 2 * SYMBOLS], 0] == pytest.approx([1007.505e6, 1009.005e6], abs=100)
    own = (7 + 100 * np.arange(len(heard) // 16)[:, None] + np.arange(16)).ravel()
    assert heard.tolist() == np.where((own >= 3003) & (own < 3700), 0, own).tolist()


def test_a_rate_that_the_radio_lacks_is_refused():
    assert "The SDR runs at 195312.5 Hz. Choose a rate that it has" in play("--rate-hz", "150e3").stderr
