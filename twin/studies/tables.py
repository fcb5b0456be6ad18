"""Tables as lists of rows."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from hwif.arrays import Real
from twin.studies.tasks import Row

Tables: TypeAlias = dict[str, list[Row]]
"""By what follows the study's name in the file's. The main table has nothing there."""


def grouped(rows: Iterable[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def where(rows: Iterable[Row], **values: Any) -> list[Row]:
    return [row for row in rows if all(row.get(key) == value for key, value in values.items())]


def column(rows: Iterable[Row], key: str) -> Real:
    """NaN where a row has no value."""
    return np.array([math.nan if row.get(key) is None else row[key] for row in rows], float)


def to_csv(rows: Sequence[Row]) -> bytes:
    def cell(value: Any) -> Any:
        if isinstance(value, float):
            return "" if math.isnan(value) else f"{value:.9g}"
        # A spreadsheet would run such text as a formula.
        return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value

    text = io.StringIO()
    writer = csv.DictWriter(text, list({key: None for row in rows for key in row}), lineterminator="\n")
    writer.writerow({key: cell(key) for key in writer.fieldnames})
    writer.writerows({key: cell(value) for key, value in row.items()} for row in rows)
    return text.getvalue().encode()
