import numpy as np
import pytest

pytest.importorskip("pyvisa_py", reason="the scpi extra is not installed")

from hwif.drivers.gnuradio import create
from tests.hwif.drivers.gnuradio.bench import EXAMPLES, example
from twin.node import NodeSection


def changed(key, value):
    settings = table = example()
    *path, last = key.split(".")
    for name in path:
        table = table[name]
    table[last] = value
    return settings


def test_the_example_is_the_papers_node():
    declared, radio = create(example(), EXAMPLES).capabilities(), NodeSection().radio()
    assert np.allclose(declared.tx.positions_m, radio.tx.panel.positions_m, 0, 1e-12)
    assert np.allclose(declared.rx.positions_m, radio.rx.panel.positions_m, 0, 1e-12)
    assert declared.chain_noise_w == pytest.approx(radio.chain_noise_w, abs=0, rel=1e-9)
    assert (declared.load_s, declared.settle, declared.min_dwell, declared.radiates) == (0.03, 1, 3, True)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("scpi.commands.rf_off", "OUTP OFF;OUTP ON", "one command"),
        ("scpi.commands.rf_off", "OUTP OFF\nOUTP ON", "one command"),
        ("scpi.commands.rf_off", "OUTP OFF\r", "one command"),
        ("scpi.commands.rf_off", " ", "one command"),
        ("scpi.commands.rf_off", "OUTP?", "not a query"),
        ("scpi.commands.rf_on", "OUTP {slot}", "no fields"),
        ("scpi.commands.rf_on", "OUTP 'ON", "close every quote"),
        ("scpi.commands.commit", "COMM #{sample}", "binary blocks"),
        ("scpi.commands.commit", "COMM {sample.__class__}", "only the fields"),
        ("scpi.commands.commit", "COMM {sample[0]}", "only the fields"),
        ("scpi.commands.commit", "COMM {sample:\x0a>9}", "one command"),
        ("scpi.commands.commit", "COMM {sample:c}", "only the fields"),
        ("scpi.commands.commit", "COMM {{sample}}", "only the fields"),
        ("scpi.commands.commit", "COMM", "must say when"),
        ("scpi.commands.position", "POS", "a query"),
        ("scpi.commands.load", ["TX {tx_phases_deg}"], "no rx beams"),
        ("scpi.commands.load", ["T {tx_codes},{rx_codes}"], "tx.phase_bits"),
        ("scpi.resource", "?*::INSTR", "one instrument"),
        ("scpi.resource", "TCPIP::127.0.0.1::99999::SOCKET", "does not exist"),
        ("scpi.resource", "TCPIP::192.0.2.1::5025::SOCKET", "allow_remote"),
        ("samples.rx_endpoint", "tcp://192.0.2.1:5602", "allow_remote"),
        ("samples.rx_endpoint", "tcp://localhost:5601", "port of its own"),
        ("samples.tx_endpoint", "ipc://radio", "not an endpoint"),
        ("samples.lead_s", float("nan"), "finite"),
        ("samples.leed_s", 0.1, "leed_s"),
        ("max_power_dbm", True, "valid number"),
        ("tx.phase_deg", [0], "2 values"),
        ("rx.element_step_m", [0, 0, 0], "is zero"),
        ("samples_per_symbol", 2, "4 or more"),
        ("sample_rate_hz", 1e9, "timed bursts"),
        ("symbol_rate_hz", 7e3, "whole number"),
        ("symbol_rate_hz", 15e3, "set samples_per_symbol"),
        ("max_subcarriers", 64, "samples_per_symbol of 100"),
        ("max_bandwidth_hz", 1e5, "set max_subcarriers"),
        ("tx.elements_per_row", 8, "together"),
        ("scpi.commands.load", ["B {tx_beam},{rx_beam}"], "tx.codebook_file"),
        ("si_file", "absent.npy", "cannot be read"),
        ("si_file", "bench.toml", "cannot be read"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_contacted(key, value, message):
    with pytest.raises(ValueError, match=message):
        create(changed(key, value), EXAMPLES)


def test_arrays_come_from_files_beside_the_settings(tmp_path):
    feed = np.exp(-0.01j * np.arange(256))
    np.save(tmp_path / "feed.npy", feed)
    np.save(tmp_path / "objects.npy", feed.astype(object))
    assert np.array_equal(create(changed("tx.feed_file", "feed.npy"), tmp_path).capabilities().tx.feed, feed)
    with pytest.raises(ValueError, match=r"must be \(256, 256\)"):
        create(changed("si_file", "feed.npy"), tmp_path)
    with pytest.raises(ValueError, match="cannot be read"):
        create(changed("tx.feed_file", "objects.npy"), tmp_path)


def test_the_controller_is_told_the_symbol_rate_and_the_band():
    shaped, wide = (create(example(name), EXAMPLES).capabilities() for name in ("usrp", "ofdm"))
    assert (shaped.sample_rate_hz, shaped.max_subcarriers, shaped.tolerances.chain_variance) == (125e3, 1, 2)
    assert (wide.sample_rate_hz, wide.max_subcarriers, wide.max_bandwidth_hz) == (30e3, 128, 983.04e6)
    assert 10 * np.log10(1e-4 / shaped.full_scale_w) == pytest.approx(5.5, abs=0.3)


@pytest.mark.parametrize(
    ("beams", "message"),
    [
        (np.ones((4, 256), complex), r"must be \(beams, 256, 2\)"),
        (np.ones((0, 256, 2), complex), "must be"),
        (np.full((4, 256, 2), np.nan), "finite"),
        (np.full((4, 256, 2), 90), "as phases would be"),
        (np.full((4, 256, 2), 0.5j), "Send the beam's index"),
    ],
)
def test_a_codebook_that_cannot_be_meant_or_sent_is_refused(tmp_path, beams, message):
    np.save(tmp_path / "beams.npy", beams)
    with pytest.raises(ValueError, match=message):
        create(changed("tx.codebook_file", "beams.npy"), tmp_path)


def test_a_kit_is_planar_and_may_have_no_ue(tmp_path):
    np.save(tmp_path / "beams.npy", np.exp(1j * np.outer(np.arange(5), np.arange(6))))
    settings = example()
    del settings["ue"]
    settings["tx"] |= {"full_scale_dbm": [10], "phase_deg": [0], "codebook_file": "beams.npy"}
    settings["tx"] |= {"elements_per_chain": 6, "elements_per_row": 3, "row_step_m": [-0.01, 0, 0]}
    declared = create(settings, tmp_path).capabilities()
    assert declared.tx.positions_m[:, 0] == pytest.approx([-0.25] * 3 + [-0.26] * 3)
    assert declared.tx.positions_m[:, 2] == pytest.approx([0, 0.0005, 0.001] * 2, rel=1e-3)
    assert (declared.tx.codebook.shape, declared.controls) == ((5, 6, 1), ())
