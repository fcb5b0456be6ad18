"""How the designer works. These keys are part of a scenario's `[design]` table."""

from typing import Annotated, Literal

from pydantic import Field, JsonValue, StrictBool

from twin.support.section import Count, Decibels, Number, Positive, Section


class Options(Section):
    objective: Literal["isac", "rate", "peb", "pareto"] = "isac"
    """The most rate within the PEB limit; the most rate; the least PEB; or a weighted sum of the two."""
    pareto_weight: Annotated[Number, Field(ge=0, le=1)] = 0.5
    """The paper's ν: the weight of the rate, with the rest on the PEB, each over its own range."""
    full_problem: StrictBool = False
    """Whether the UE's echo counts towards the analog limit, and `max_residual_dbm` holds."""
    max_residual_dbm: Decibels = -60
    """The paper's γ_D, on what digital cancellation leaves."""
    epsilon: Positive = 1e-2
    """The paper's ε, in its stopping rule."""
    max_alternations: Annotated[Count, Field(ge=1, le=1000)] = 4
    """The paper's I_max."""
    max_factorisations: Annotated[Count, Field(ge=1, le=1000)] = 4
    """The paper's J_max."""
    max_riemannian_steps: Annotated[Count, Field(ge=1, le=10_000)] = 10
    """The paper's N_max."""
    initialisation: Literal["matched", "random"] = "matched"
    """What the alternation starts from: beams aimed at the UE and the points, or random phases."""
    starts: Annotated[Count, Field(ge=1, le=1000)] = 6
    """How many starts a whole design refines, the alternation's result being the first."""
    cold_evaluations: Annotated[Count, Field(ge=10, le=1_000_000)] = 600
    """The refinement's budget for the best of those starts."""
    warm_evaluations: Annotated[Count, Field(ge=4, le=1_000_000)] = 12
    """A warm redesign's budget. It takes about four times as many at most, while a limit is missed."""
    parameters: dict[str, JsonValue] = Field(default_factory=dict)
    """A free table for a plug-in designer. Ours ignore it."""
