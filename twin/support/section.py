"""The base of every table in a file that users write."""

from typing import Annotated, Any, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _refuse_bool(value: Any) -> Any:
    if isinstance(value, bool | str):
        raise ValueError("must be a number, without quotes")
    return value


Number: TypeAlias = Annotated[float, BeforeValidator(_refuse_bool)]
Count: TypeAlias = Annotated[int, BeforeValidator(_refuse_bool)]
Positive: TypeAlias = Annotated[Number, Field(gt=0)]
NotNegative: TypeAlias = Annotated[Number, Field(ge=0)]
Decibels: TypeAlias = Annotated[Number, Field(ge=-300, le=100)]
Point: TypeAlias = tuple[Number, Number, Number]


class Section(BaseModel):
    """Frozen, finite, and intolerant of unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
