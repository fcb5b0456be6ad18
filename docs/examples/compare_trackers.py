"""Compare two trackers on one recording: python compare_trackers.py RECORDING [TRACKER ...]"""

import sys

from twin.session import replay

FIGURES = ("acquired_s", "track_held", "track_rmse_m", "track_false")


def compare(recording, trackers):
    print(f"{'tracker':32}", *(f"{name:>12}" for name in FIGURES))
    for tracker in trackers:
        report = replay(recording, overrides={"sensing.tracker": tracker})
        values = (getattr(report, name) for name in FIGURES)
        # A figure is None if there was no track, or if the recording has no truth.
        print(f"{tracker:32}", *(f"{'-':>12}" if value is None else f"{value:12.4f}" for value in values))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    compare(sys.argv[1], sys.argv[2:] or ["imm", "kalman_tracker:KalmanTracker"])
