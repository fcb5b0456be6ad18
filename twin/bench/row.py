"""One line of a benchmark's table."""

from typing import NamedTuple


class Row(NamedTuple):
    name: str
    figure: float
    unit: str
    compared_with: str
