"""Scenario files. The names that play one live in `twin.session`, and can be imported from here too."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from twin.scenario.bodies import BodySection, CircleSection, UeSection
from twin.scenario.draft import Draft
from twin.scenario.model import Scenario, load
from twin.scenario.report import Bound, Report, TargetReport

if TYPE_CHECKING:
    from twin.session import Batch, Session, open_recording, play, replay, serve_twin

__all__ = [
    "Batch",
    "BodySection",
    "Bound",
    "CircleSection",
    "Draft",
    "Report",
    "Scenario",
    "Session",
    "TargetReport",
    "UeSection",
    "load",
    "open_recording",
    "play",
    "replay",
    "serve_twin",
]


def __getattr__(name: str) -> Any:
    """Those of `twin.session`, which sits above this package, are fetched when they are first used."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("twin.session"), name)
