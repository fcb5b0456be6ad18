"""The `truth.*` keys: how to read a motion capture, and where it lies in the node's time and space."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from twin.scenario.trajectory import TrajectoryOptions
from twin.support.section import Number, Point, Positive, Section
from twin.support.tomlfile import set_key, validate

PREFIX = "truth."


def _names(value: Any) -> Any:
    """One name or several. `--set truth.body=2` gives a number."""
    names = value if isinstance(value, list | tuple) else [value]
    return [str(name) if type(name) is int else name for name in names]


class TruthSection(TrajectoryOptions):
    body: Annotated[tuple[str, ...], BeforeValidator(_names), Field(min_length=1)] | None = None  # type: ignore[assignment]
    time_offset_s: Number | None = None
    """Added to the capture's times, it gives the recording's."""
    rotation_deg: Point | None = None
    """Yaw, pitch and roll: the capture is turned about x by the roll, then about y, and then about z."""
    offset_m: Point | None = None
    """Added after the rotation."""
    max_gap_s: Positive | None = None

    def reader_options(self, body: str | None) -> TrajectoryOptions:
        keys = {name: getattr(self, name) for name in TrajectoryOptions.model_fields}
        return TrajectoryOptions(**keys | {"body": body})


class _Keys(Section):
    truth: TruthSection = TruthSection()


def truth_section(pairs: Iterable[tuple[str, Any]]) -> TruthSection:
    """From dotted keys and their values. Raises `InputError`."""
    data: dict[str, Any] = {}
    for key, value in pairs:
        set_key(data, key, value, "--set")
    return validate(_Keys, data, "--set").truth


@dataclass(frozen=True)
class Alignment:
    """Where a fit placed a motion capture. As text, it is the options that repeat it."""

    overrides: Mapping[str, Any]
    """`truth.time_offset_s`, `truth.rotation_deg` and `truth.offset_m`, and what else the fit chose."""
    warnings: tuple[str, ...] = ()
    """A sentence for each thing that the path could not determine, and for a poor fit."""

    def __str__(self) -> str:
        words = []
        for key, value in self.overrides.items():
            word = f"{key}={value if isinstance(value, str) else json.dumps(value)}"
            words.append(f'--set "{word}"' if " " in word else f"--set {word}")
        return " ".join(words)
