"""The run's figures in plain words, as a report gives them too."""

from twin.session.figures import UNKNOWN, keys, rows

__all__ = ["UNKNOWN", "keys", "rows"]
