"""What makes a study."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from twin.errors import InputError
from twin.studies.tables import Tables
from twin.studies.tasks import Job, Row
from twin.support.section import Section
from twin.support.tomlfile import Overrides, parse_overrides, set_key, validate

QUICK = {
    "variants": ["real"],
    "design.starts": 2,
    "design.max_alternations": 1,
    "design.cold_evaluations": 160,
}
"""What `--quick` changes in every study of the paper."""
SET_BY_STUDY = {"node.architecture": "set study.architectures", "design.objective": "leave it out"}


@dataclass(frozen=True)
class Study:
    model: type[Section]
    plan: Callable[[Any], Iterable[Job]]
    quick: Mapping[str, Any]
    tabulate: Callable[[Any, list[Row]], Tables] = lambda _, rows: {"": rows}
    swept: Mapping[str, str] = field(default_factory=dict)
    """Keys that the study sets itself, each with the remedy for a user who sets it."""
    defaults: Mapping[str, Any] = field(default_factory=dict)

    def parameters(self, name: str, overrides: Overrides, quick: bool) -> Any:
        source, pairs = f"study {name}", parse_overrides(overrides)
        data: dict[str, Any] = {}
        for key, value in [*self.defaults.items(), *(self.quick.items() if quick else ()), *pairs]:
            set_key(data, key, value, source)
        for key, remedy in self.swept.items():
            table, _, inner = key.partition(".")
            if isinstance(data.get(table), dict) and inner in data[table]:
                raise InputError(f"{source}: {key}: the study sets this key itself; {remedy}.")
        return validate(self.model, data, source)
