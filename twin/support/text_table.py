"""A small table of real or complex numbers in a text file, as people and spreadsheets write one."""

import csv
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from hwif.arrays import Complex
from twin.errors import InputError
from twin.support.text import quoted, read_text

_DELIMITERS = ("\t", ";", "|", ",", " ")
# A spreadsheet's errors, such as #N/A and #DIV/0!, also start with a hash.
_COMMENT = re.compile(r'(?:^"?|\s)(?:#(?!N/A|[A-Z]{3,8}(?:/0)?[!?])|%|//)+')
# A word keeps the unit that follows it in brackets.
_WORD = re.compile(r'"[^"]*"|\S+(?:\s[(\[][a-zA-Zλ]+[)\]])?')
_REAL = r"(?:\d++(?:\.\d*+)?|\.\d++)(?:[eE][-+]?\d++)?"
_NUMBER = re.compile(rf"[-+]?{_REAL}(?:j|[-+]{_REAL}j)?", re.ASCII)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
# The delimiter is chosen on this many characters of this many lines at each end.
_SAMPLE_CHARACTERS, _SAMPLE_LINES = 400, 20


@dataclass(frozen=True)
class TextTable:
    path: Path
    names: list[str]
    """The header's cells, one for each column. Empty if there is no header."""
    rows: list[list[str]]
    lines: list[int]
    """The number of each row's line."""

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def numbers(self, columns: Sequence[int]) -> Complex:
        """(row, column). Raises `InputError` at the first cell that is not a number."""
        values = np.empty((len(self.rows), len(columns)), complex)
        for index, (line, row) in enumerate(zip(self.lines, self.rows, strict=True)):
            found = [number(row[column]) for column in columns]
            if None in found:
                cell = row[columns[found.index(None)]]
                raise InputError(
                    f"{self.path}: line {line}: {quoted(cell) if cell else 'an empty cell'} is not a number. "
                    "Correct it, or start the line with #."
                )
            values[index] = found
        return values


def number(cell: str) -> complex | None:
    """A cell such as 1.5, 1,5, 0.6-0.8i or (0.6-0.8j). None if it is something else."""
    text = cell.replace("−", "-").replace(",", ".").replace("i", "j")
    if "j" in text:
        text = text.strip("()").replace(" ", "").replace("+-", "-")
    return complex(text) if _NUMBER.fullmatch(text) else None


def read_text_table(path: Path, max_bytes: int) -> TextTable:
    """Titles and a header may stand above the rows, and comments anywhere. Raises `InputError`."""
    parts = [_COMMENT.split(line, 1) for line in read_text(path, max_bytes).split("\n")]
    filled = [part[0][:_SAMPLE_CHARACTERS] for part in parts if part[0].strip()]
    sample = filled[:_SAMPLE_LINES] + filled[-_SAMPLE_LINES:]
    delimiter = max(_DELIMITERS, key=lambda each: sum(_numeric_share(_split(text, each)) for text in sample))
    found = [(line, cells) for line, part in enumerate(parts, 1) if (cells := _split(part[0], delimiter))]
    widths = [len(cells) for _, cells in found if _numeric_share(cells)]
    if not widths:
        raise InputError(
            f"{path} has no rows of two or more numbers. Write them without units, and separate them by "
            "commas, semicolons or blanks."
        )
    width = statistics.mode(widths)
    # A first row with a wrong or a missing cell must not pass for a title.
    first = next(i for i, (_, row) in enumerate(found) if len(row) >= width - 1 and any(map(_is_number, row)))
    lines, rows = (list(part) for part in zip(*found[first:], strict=True))
    # NumPy writes its header as a comment.
    comments = [_split(part[1], delimiter) for part in parts[: lines[0] - 1] if len(part) > 1]
    names = _header([cells for _, cells in found[:first]], width, delimiter) or _header(
        comments[-1:], width, " "
    )
    for line, row in zip(lines, rows, strict=True):
        if _SUMMARY.fullmatch(row[0]):
            raise InputError(f"{path}: line {line} sums up the others. Remove it, or start it with #.")
        if names and delimiter != " ":
            row += [""] * (len(names) - len(row))
        if len(row) != (len(names) or width):
            raise InputError(
                f"{path}: line {line} has {len(row)} cells, and not {len(names) or width}. Correct it, or "
                "start it with #."
            )
    return TextTable(path, names, rows, lines)


def _header(above: list[list[str]], width: int, delimiter: str) -> list[str]:
    """The last line that is wide enough, joined to the one before it, as a row of units is to its names."""
    wide = [cells for cells in above if len(cells) == width or (len(cells) > width and delimiter != " ")]
    if len(wide) > 1 and delimiter != " ":
        return [f"{name} {unit}".strip() for name, unit in zip_longest(*wide[-2:], fillvalue="")]
    return wide[-1] if wide else []


def _is_number(cell: str) -> bool:
    return number(cell) is not None


def _split(text: str, delimiter: str) -> list[str]:
    """Trimmed cells, without empty ones at the end. A space stands for any run of blanks."""
    if delimiter == " ":
        cells = _WORD.findall(text)
    elif '"' in text and len(text) < csv.field_size_limit():
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = text.split(delimiter)
    cells = [cell.strip().strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numeric_share(cells: list[str]) -> float:
    """Of the cells, where there are at least two numbers."""
    count = sum(map(_is_number, cells))
    return count / len(cells) if count > 1 else 0.0
