"""A station on a wide frame."""

from tests.station.rig import PATIENCE_S, fdtwin_gui
from twin.station import StationClient
from twin.station.protocol import RANGE_DOPPLER


def test_the_maps_come_only_to_those_who_ask(tmp_path):
    band = ("--set=frame.subcarriers=8", "--set=frame.spacing_hz=7.68e6", "--set=frame.blocks_per_s=25")
    with fdtwin_gui(tmp_path, "--no-window", *band) as process, StationClient(process.endpoint) as station:
        plain = station.wait_for(lambda news: news.spectra, PATIENCE_S, ["spectra"]).spectra
        assert plain.map_after_db is None
        mapped = station.wait_for(
            lambda news: news.spectra and news.spectra.map_after_db is not None,
            PATIENCE_S,
            ["spectra", RANGE_DOPPLER],
        ).spectra
        assert mapped.map_before_db.shape == (len(mapped.map_range_rate_m_s), len(mapped.map_range_m))
