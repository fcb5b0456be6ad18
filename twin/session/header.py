"""A scenario and the controller's settings, to and from the notes in a recording's header.

Keys that this release does not know are dropped, and those that a recording lacks take their defaults.
"""

import json
from collections.abc import Callable
from dataclasses import fields
from pathlib import PurePath
from typing import Any, TypeVar, get_type_hints

import numpy as np
import tomli_w
from pydantic import TypeAdapter, ValidationError

from hwif import Capabilities, Frame
from hwif.recording import Header
from twin.control.settings import FrameSection, Settings
from twin.errors import InputError
from twin.scenario.model import FORMAT, Scenario
from twin.sensing.calibration import Calibration
from twin.support.tomlfile import parse_toml, plain

_T = TypeVar("_T")
_CALIBRATION = "calibration"


def describe(
    capabilities: Capabilities, frame: Frame, settings: Settings, scenario: Scenario | None
) -> Header:
    stored: dict[str, Any] = {
        name: adapter.dump_python(getattr(settings, name), mode="json") for name, adapter in _tables().items()
    }
    arrays = {}
    if settings.calibration is not None:
        parts = vars(settings.calibration)
        stored[_CALIBRATION] = {key: part for key, part in parts.items() if not isinstance(part, np.ndarray)}
        arrays = {f"{_CALIBRATION}.{key}": parts[key] for key in parts if key not in stored[_CALIBRATION]}
    texts = {"settings": json.dumps(stored, default=lambda scalar: scalar.item())}
    if scenario is not None:
        texts["scenario"] = tomli_w.dumps(_without_folders(plain(scenario)))
    return Header(capabilities, frame, texts, arrays)


def _without_folders(value: Any) -> Any:
    """Recordings are passed on, and even a relative path can spell out the user's folders."""
    if isinstance(value, dict):
        return {key: _without_folders(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_folders(item) for item in value]
    return value.name if isinstance(value, PurePath) else value


def recall(header: Header, source: str) -> tuple[Scenario, Settings]:
    """Opens none of the files that the scenario names. Raises `InputError`."""
    part = "settings"
    try:
        settings = _settings(header)
        part = "scenario"
        data = parse_toml(header.texts.get("scenario", f"format = {FORMAT}"))
        return _leniently(Scenario.model_validate, data), settings
    except ValidationError as error:
        first = error.errors()[0]
        problem = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        problem = str(error)
    raise InputError(f"{source}: its {part} cannot be read ({problem}). Use the release that recorded it.")


def _settings(header: Header) -> Settings:
    stored = dict(json.loads(header.texts.get("settings", "{}")))
    tables = {
        name: _leniently(adapter.validate_python, stored[name])
        for name, adapter in _tables().items()
        if name in stored
    }
    if _CALIBRATION in stored:
        parts = dict(stored[_CALIBRATION])
        parts |= {key.removeprefix(f"{_CALIBRATION}."): array for key, array in header.arrays.items()}
        known = {field.name: parts[field.name] for field in fields(Calibration) if field.name in parts}
        tables[_CALIBRATION] = Calibration(**known)
        tables[_CALIBRATION].check(header.capabilities)
    return Settings(frame=_leniently(FrameSection.model_validate, dict(vars(header.frame))), **tables)


def _tables() -> dict[str, TypeAdapter[Any]]:
    """The settings that are plain data. The frame is left out, as the header has the one really used."""
    hints = get_type_hints(Settings)
    names = (field.name for field in fields(Settings))
    return {name: TypeAdapter(hints[name]) for name in names if name not in ("frame", _CALIBRATION)}


def _leniently(validate: Callable[[Any], _T], data: Any) -> _T:
    try:
        return validate(data)
    except ValidationError as error:
        for *path, key in (found["loc"] for found in error.errors() if found["type"] == "extra_forbidden"):
            table = data
            for step in path:
                table = table[step]
            del table[key]
    return validate(data)
