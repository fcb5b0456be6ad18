"""A run as one HTML page, which needs no other file, no network and no script."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from twin.report.live import write_live_report

if TYPE_CHECKING:
    from twin.report.recording import write_report

__all__ = ["write_live_report", "write_report"]


def __getattr__(name: str) -> Any:
    """`write_report` loads the whole controller, which a console does without."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("twin.report.recording"), name)
