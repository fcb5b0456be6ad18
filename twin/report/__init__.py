"""A run as one HTML page, which needs no other file, no network and no script."""

from twin.report.live import write_live_report
from twin.report.recording import write_report

__all__ = ["write_live_report", "write_report"]
