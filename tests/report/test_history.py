"""Thinning keeps what matters, in memory that does not grow."""

import pickle

import numpy as np

from twin.report.history import BINS, MAX_EVENTS, MAX_PATHS, MAX_POINTS, Envelope, History, Trails
from twin.station import Event


def test_an_hour_keeps_a_peak_and_a_dip_of_one_block_at_their_times():
    times_s = np.arange(360_000) / 100
    values = np.random.default_rng(0).uniform(1, 2, len(times_s))
    values[[1234, 300_001, 5]] = 50, -7, np.inf
    envelope, sizes = Envelope(), set()
    for part in np.split(np.arange(len(times_s)), 100):
        envelope.add({"elapsed_s": times_s[part], "value": values[part]})
        sizes.add(len(pickle.dumps(envelope)))
    at_s, kept = envelope.line("value")
    assert len(sizes) == 1
    assert BINS <= len(kept) <= 3 * BINS
    assert (np.nanmax(kept), np.nanmin(kept)) == (50, -7)
    assert abs(at_s[np.nanargmax(kept)] - 12.34) <= envelope.bin_s / 2
    assert abs(at_s[np.nanargmin(kept)] - 3000.01) <= envelope.bin_s / 2


def test_an_outage_breaks_a_line_and_a_slow_frame_does_not():
    envelope = Envelope()
    envelope.add({"elapsed_s": np.array([0, 1, 1, 5, 6.0]), "value": np.array([1, 2, np.nan, 3, 4])})
    np.testing.assert_equal(envelope.line("value")[1], [1, 1, 2, 2, np.nan, 3, 3, 4, 4])


def test_a_long_walk_keeps_its_one_excursion_and_its_end():
    angles = np.arange(60_000) / 50
    places_m = np.stack([np.cos(angles), np.sin(angles)], 1)
    places_m[777] = 3, 3
    trails = Trails()
    for place_m in places_m.tolist():
        trails.add("track", {1: place_m})
    (trail,) = trails.all
    assert MAX_POINTS / 4 < len(trail.points_m) <= MAX_POINTS
    assert (3, 3) in trail.points_m
    assert trail.points_m[-1] == tuple(places_m[-1])


def test_an_absence_ends_a_path_and_paths_are_bounded():
    trails = Trails()
    for x in [0, 1, np.nan] * (MAX_PATHS + 1):
        trails.add("target", {0: (x, 2.0, 1.0)})
    assert (len(trails.all), trails.full) == (MAX_PATHS, True)
    assert {point for trail in trails.all for point in trail.points_m} == {(0, 2), (1, 2)}


def test_of_too_many_events_the_first_and_the_last_stay():
    history = History()
    history.add_events(Event(n, str(n)) for n in range(MAX_EVENTS + 7))
    assert history.events_left_out == 7
    assert (history.first_events[0].text, history.last_events[-1].text) == ("0", str(MAX_EVENTS + 6))
