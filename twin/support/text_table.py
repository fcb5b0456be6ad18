"""A small table of real or complex numbers in a text file, as people and spreadsheets write one."""

import csv
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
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
    text = cell.strip("()").replace("−", "-").replace(",", ".").replace("i", "j")
    if "j" in text:
        text = text.replace(" ", "").replace("+-", "-")
    return complex(text) if _NUMBER.fullmatch(text) else None


def read_text_table(path: Path, max_bytes: int) -> TextTable:
    """Titles and a header may stand above the rows, and comments anywhere. Raises `InputError`."""
    parts = [_COMMENT.split(line, 1) for line in read_text(path, max_bytes).split("\n")]
    filled = [part[0][:_SAMPLE_CHARACTERS] for part in parts if part[0].strip()]
    sample = filled[:_SAMPLE_LINES] + filled[-_SAMPLE_LINES:]
    delimiter = max(_DELIMITERS, key=lambda each: sum(_numeric_share(_split(text, each)) for text in sample))
    titles: list[list[str]] = []
    comments: list[list[str]] = []
    rows: list[list[str]] = []
    lines = []
    for line, (text, *comment) in enumerate(parts, 1):
        cells = _split(text, delimiter)
        if cells and (rows or _numeric_share(cells) > 0.5):
            rows.append(cells)
            lines.append(line)
        elif cells:
            titles.append(cells)
        elif comment and not rows:
            comments.append(_split(comment[0], delimiter))
    if not rows:
        raise InputError(f"{path} has no rows of numbers. Separate them by commas, semicolons or blanks.")
    width = statistics.mode(map(len, rows))
    for line, row in zip(lines, rows, strict=True):
        if len(row) != width:
            raise InputError(
                f"{path}: line {line} has {len(row)} cells, and most have {width}. Correct it, or start it "
                "with #."
            )
    # NumPy writes its header as a comment.
    names = next((cells for cells in (*titles[::-1], *comments[:-2:-1]) if len(cells) == width), [])
    return TextTable(path, names, rows, lines)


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
    count = sum(number(cell) is not None for cell in cells)
    return count / len(cells) if count > 1 else 0.0
