"""The `[[events]]` of a scenario: what happens at a stated device time."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from twin.support.section import Count, Decibels, NotNegative, Number, Positive, Section

# For each kind, the keys that it needs and those that it may have.
_KEYS = {
    "appear": ({"target"}, set()),
    "block": ({"target"}, {"duration_s"}),
    "fail": ({"share"}, {"panel"}),
    "si_jump": ({"size_db"}, set()),
    "drop": ({"duration_s"}, set()),
    "set": ({"design"}, set()),
    "relock": (set(), set()),
}


class Event(Section):
    time_s: NotNegative
    kind: Literal["appear", "block", "fail", "si_jump", "drop", "set", "relock"]
    target: Annotated[Count, Field(ge=0)] | None = None
    """An index into `[[targets]]`."""
    duration_s: Annotated[Positive, Field(le=1e7)] | None = None
    share: Annotated[Number, Field(gt=0, le=1)] | None = None
    """Of the elements, chosen by the seed."""
    panel: Literal["tx", "rx"] | None = None
    """Both when left out."""
    size_db: Annotated[Decibels, Field(le=20)] | None = None
    """The SI channel's change, against its power in free space."""
    design: dict[str, Any] | None = None
    """Keys of `[design]` that the controller is given."""

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        needed, optional = _KEYS[self.kind]
        given = {key for key, value in self if value is not None} - {"time_s", "kind"}
        if missing := needed - given:
            raise ValueError(f'kind = "{self.kind}" needs {missing.pop()}; add it')
        if stray := given - needed - optional:
            raise ValueError(f'kind = "{self.kind}" has no use for {min(stray)}; remove it')
        return self

    def begun(self, time_s: float) -> bool:
        return time_s >= self.time_s

    def lasts(self, time_s: float) -> bool:
        return self.time_s <= time_s < self.time_s + (self.duration_s or math.inf)
