"""An operator's command as a sentence, for the recording of a run."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from twin.station.protocol import Command

_LONGEST = 300
_PLAIN = {
    "redesign_now": "Asked for a redesign.",
    "reacquire": "Dropped the tracks, to search again.",
    "calibrate": "Began a calibration.",
    "cancel_calibration": "Cancelled the calibration.",
    "use_calibration": "Put a calibration in force.",
    "clear_calibration": "Cleared the calibration.",
}


def in_words(command: Command) -> str:
    """Of a command that was carried out. Empty if it changes nothing of the run, as saving a file does."""
    given = command.arguments
    if command.name == "configure":
        # Recordings are passed on, and a designer's path can spell out the user's folders.
        keys = {k: PurePath(v).name if isinstance(v, str) else v for k, v in given["design"].items()}
        return f"Set {_listed(keys)}." if keys else ""
    if command.name == "set_tx":
        return f"Switched TX {'on' if given['on'] else 'off'}."
    if command.name == "control":
        return _control(given["name"], given["arguments"])
    return _PLAIN.get(command.name, "")


def _control(name: str, arguments: Mapping[str, Any]) -> str:
    if name == "pause":
        return "Paused." if arguments.get("on", True) else "Resumed."
    words = {
        "restart": "Restarted",
        "step": "Stepped",
        "move": "Moved",
        "architecture": "Switched architecture",
    }
    return words.get(name, f"Worked the control {name}") + (f": {_listed(arguments)}." if arguments else ".")


def _listed(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {_short(value)}" for key, value in values.items())[:_LONGEST]


def _short(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_short, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
