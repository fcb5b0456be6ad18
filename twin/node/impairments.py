"""The `[impairments]` table: how the simulated hardware differs from what was meant."""

from typing import Literal

from twin.section import Section


class ImpairmentsSection(Section):
    preset: Literal["ideal"] = "ideal"
