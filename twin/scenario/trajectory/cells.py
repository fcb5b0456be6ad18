"""From lines of text to cells, and from cells to numbers."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import cached_property

from twin.errors import InputError
from twin.support.text import quoted

MAX_LINE = 1_000_000
DELIMITERS = ("\t", ";", "|", ",", " ")

# A spreadsheet's errors, such as #N/A and #DIV/0!, also start with a hash.
_HASH = r"#(?!N/A|[A-Z]{3,8}(?:/0)?[!?]|#{3,}[,;\t]-?\d)"
_COMMENT = re.compile(rf'"?\s*({_HASH}|%|//)+')
# The hash in "Frame #" is part of a name.
_REMARK = re.compile(rf"\s(?<!(?i:frame) ){_HASH}.*")
_BLANK = re.compile(r'[\s,;|"]*')
# A word keeps the unit that follows it in brackets.
_WORD = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^()\[\]]*[)\]])?|\S+')
_NUMERIC = re.compile(r"[-+−]?[.,]?\d(?:[\d.,'’]|\s\d{3}(?!\d))*(?:[eE][-+−]?\d+)?")
_PLAIN = re.compile(r"[-+]?(?:\d{1,40}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,3})?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,'’\s]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.'’\s]\d{3})+(?:,\d*)?"),
}
_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_MISSING = frozenset(("", "nan", "-nan", "-nan(ind)", "na", "n/a", "#n/a", "null", "none", "-"))


@dataclass(frozen=True)
class Line:
    number: int
    text: str

    @cached_property
    def comment(self) -> str | None:
        """Its text without the mark, if it is a comment."""
        return self.text.lstrip()[mark.end() :] if (mark := _COMMENT.match(self.text.lstrip())) else None

    def refuse(self, reason: str) -> InputError:
        return InputError(f"line {self.number}, {quoted(self.text.strip())}: {reason}")


def lines_of(text: str, first: int = 1, keep: str | None = None) -> Iterator[Line]:
    """Those that are not empty rows, numbered from `first`. An empty row stays if it holds `keep`."""
    for number, found in enumerate(re.finditer("^.*", text, re.MULTILINE), first):
        if found.end() - found.start() > MAX_LINE:
            raise InputError(
                f"line {number} is longer than {MAX_LINE} characters; put one position on a line."
            )
        if not _BLANK.fullmatch(found[0]) or (keep and keep in found[0]):
            yield Line(number, found[0])


def split(text: str, delimiter: str) -> list[str]:
    """Trimmed cells, without empty ones at the end. A space stands for any run of blanks."""
    text = _REMARK.sub("", text) if "#" in text else text
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(text)]
    cells = text.split(delimiter)
    if '"' in text and len(text) < csv.field_size_limit():
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def count_numbers(cells: Iterable[str]) -> int:
    return sum(bool(_NUMERIC.fullmatch(cell) or is_clock(cell)) for cell in cells)


def find_delimiter(lines: list[Line], least: int = 4) -> str:
    """The one that yields most numbers, in rows that have at least `least` of them."""

    def row_numbers(text: str, delimiter: str) -> int:
        cells = split(text, delimiter)
        count = count_numbers(cells)
        # Names such as "New 0001 X" between tabs are no reason to split at spaces.
        names = delimiter == " " and text.count("\t") >= 3 and not count_numbers(cells[:1])
        return 0 if names or count < least else count

    def numbers(delimiter: str) -> int:
        return sum(row_numbers(line.text[:400], delimiter) for line in lines if line.comment is None)

    # Motive's first row tells, even if the rows below hold few numbers.
    marked = (re.match(r'"?Format Version"?([\t;,])', line.text, re.IGNORECASE) for line in lines)
    return next((found[1] for found in marked if found), None) or max(DELIMITERS, key=numbers)


def to_plain(cell: str, decimal: str) -> str | None:
    """The number as Python writes it, or None if it is not a number with this decimal mark."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return cell
    cell = cell.replace("−", "-")
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{decimal}]", "", cell)
    elif decimal == "," and "." in cell:
        return None
    cell = cell.replace(decimal, ".")
    return cell if _PLAIN.fullmatch(cell) else None


def find_decimal(rows: Iterable[tuple[Line, list[str]]], delimiter: str) -> str:
    """The decimal mark, from the first number that can be read in only one way."""
    doubtful: tuple[Line, str] | None = None
    for line, cells in rows:
        for cell in cells:
            point, comma = to_plain(cell, "."), to_plain(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            # Only a file with semicolons is likely to group thousands with a point.
            if point != comma and ("," in cell or delimiter == ";"):
                doubtful = doubtful or (line, cell)
    if doubtful:
        raise doubtful[0].refuse(
            f'{doubtful[1]} may have a decimal mark or a thousands separator. Set decimal = "," or ".".'
        )
    return "."


def is_clock(cell: str) -> bool:
    return ":" in cell and bool(_CLOCK.fullmatch(cell) or _DATE.match(cell))


def clock_seconds(cell: str) -> Decimal | None:
    """Seconds, from h:mm:ss or an ISO 8601 date and time."""
    if found := _CLOCK.fullmatch(cell):
        return int(found[1]) * 3600 + int(found[2]) * 60 + Decimal(found[3].replace(",", "."))
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return None
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    return Decimal(since // timedelta(microseconds=1)).scaleb(-6)
