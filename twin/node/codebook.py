"""A panel's `codebook` table: the only beams that it can form, on a grid of angles or from a file."""

import re
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PrivateAttr, model_validator

from hwif import Panel
from hwif.arrays import Complex, Real
from twin.errors import InputError
from twin.physics.geometry import direction
from twin.support.array_file import MAX_VALUES, ReadOnce
from twin.support.paths import FilePath
from twin.support.section import Count, Number, Section
from twin.support.text_table import TextTable, number

MAX_BEAMS = 4096
CODEBOOK_KEYS = (
    ("azimuths", "azimuth_deg", "elevations", "elevation_deg"),
    ("file", "variable", "values", "beams_in"),
)
"""Those of a grid, and those of a file."""
# No analog network has 60 dB of gain, or of loss on its strongest element.
_LARGEST_GAIN = 1e3
_LABEL = re.compile(r"(beam|element)?[ _]?(|id|idx|index|name|no\.?|number|#)", re.IGNORECASE)
_COUNTED = re.compile(r"(\D*)([0-9]{1,6})")

_Angle: TypeAlias = Annotated[Number, Field(ge=-90, le=90)]
_Beams: TypeAlias = Annotated[Count, Field(ge=1, le=MAX_BEAMS)]


class CodebookSection(Section):
    """On a grid, the beam at azimuth a and elevation e, both from 0, has the index e · `azimuths` + a."""

    azimuths: _Beams = 1
    azimuth_deg: tuple[_Angle, _Angle] = (0.0, 0.0)
    """Of the first and the last beam, from +y towards +x."""
    elevations: _Beams = 1
    elevation_deg: tuple[_Angle, _Angle] = (0.0, 0.0)
    """Of the first and the last beam, upwards."""
    file: FilePath | None = None
    variable: str | None = None
    """The array's name, in an .npz or .mat file that has several."""
    values: Literal["gains", "degrees", "radians"] | None = None
    """What the file holds. Complex numbers are gains, but real ones could be any of these."""
    beams_in: Literal["rows", "columns"] | None = None
    """Left out, beams are rows, unless only columns suit the panel."""

    _file: ReadOnce = PrivateAttr(default_factory=ReadOnce)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        grid_keys, file_keys = CODEBOOK_KEYS
        grid = [key for key in grid_keys if getattr(self, key) != type(self).model_fields[key].default]
        if self.file is not None:
            if grid:
                raise ValueError(f"file and {grid[0]} contradict each other; keep one")
            return self
        for key in file_keys:
            if getattr(self, key) is not None:
                raise ValueError(f"{key} describes a file, and there is none; add file, or remove it")
        if self.model_fields_set.isdisjoint(grid_keys):
            raise ValueError("it has no beams; give file, or azimuths and azimuth_deg")
        for count, span in (("azimuths", "azimuth_deg"), ("elevations", "elevation_deg")):
            first, last = getattr(self, span)
            if getattr(self, count) > 1 and first == last:
                raise ValueError(f"{count} would all point one way; give {span} = [first, last]")
            if getattr(self, count) == 1 and first != last:
                raise ValueError(f"{span} is a span, and one beam cannot cover it; raise {count}")
        return self

    def gains(self, panel: Panel, wavelength_m: float) -> Complex:
        """(beam, element, link). Raises `InputError`."""
        if self.file is None:
            _check_size(self.azimuths * self.elevations, panel)
            gains = self._steered(panel, wavelength_m)
        else:
            gains = self._from_file(self._file.read(self.file, self.variable), panel)
        return np.broadcast_to(gains, (len(gains), panel.elements, panel.links)).astype(complex)

    def _steered(self, panel: Panel, wavelength_m: float) -> Complex:
        """The settable phases nearest to those of a plane wave, about the panel's centre."""
        azimuths = np.radians(np.linspace(*self.azimuth_deg, self.azimuths))
        elevations = np.radians(np.linspace(*self.elevation_deg, self.elevations))
        directions = direction(azimuths, elevations[:, None]).reshape(-1, 3)
        phases: Real = directions @ (panel.positions_m - panel.positions_m.mean(0)).T
        phases *= -2 * np.pi / wavelength_m
        if panel.feed is not None:
            phases -= np.angle(panel.feed)
        return panel.gains(panel.snap(phases)[..., None])

    def _from_file(self, found: NDArray[Any] | TextTable, panel: Panel) -> Complex:
        array = self._arranged(_unlabelled(found) if isinstance(found, TextTable) else found, panel)
        _check_size(len(array), panel)
        if not np.isfinite(array).all():
            raise InputError(f"{self.file} holds NaN or infinity. Give every element's value in every beam.")
        if array.imag.any():
            if self.values not in (None, "gains"):
                raise InputError(f"{self.file} holds complex gains, and not {self.values}. Remove values.")
        elif self.values is None:
            raise InputError(
                f'{self.file} holds real numbers. Say what they are: values = "degrees", "radians" or '
                '"gains".'
            )
        elif self.values != "gains":
            return panel.gains(np.radians(array.real) if self.values == "degrees" else array.real)
        peaks = np.abs(array).max((1, 2))
        if (odd := ~((peaks > 1 / _LARGEST_GAIN) & (peaks < _LARGEST_GAIN))).any():
            raise InputError(
                f"{self.file}: the largest gain of beam {odd.argmax()}, counted from 0, is "
                f"{peaks[odd.argmax()]:.3g}. Scale it to about 1, or remove that beam."
            )
        return array

    def _arranged(self, array: NDArray[Any], panel: Panel) -> Complex:
        """(beam, element, link or 1)."""
        shape, array = array.shape, np.atleast_3d(array).astype(complex)
        if self.beams_in == "columns" or (self.beams_in is None and array.shape[1] != panel.elements):
            array = array.swapaxes(0, 1)
        if array.shape[1:] not in ((panel.elements, 1), (panel.elements, panel.links)):
            along = "column" if self.beams_in == "columns" else "row"
            raise InputError(
                f"{self.file} has the shape {shape}, and the panel has {panel.elements} elements. Give one "
                f"{along} of {panel.elements} values for each beam."
            )
        return array


def _unlabelled(table: TextTable) -> Complex:
    """The numbers, without the columns that label the rows. Names such as e0 and e1 give the order."""
    first = [number(cell) for cell in table.rows[0]]
    if not table.names and table.width > 2 and _counts(first):
        raise InputError(
            f"{table.path}: line {table.lines[0]} may hold values, or may number the columns. If it is a "
            "header, start it with #. If not, put a header of names above it."
        )
    # A header such as that of pandas numbers the columns, after a corner that is no number.
    if first[0] is None and _counts(first[1:]):
        table = TextTable(table.path, table.rows[0], table.rows[1:], table.lines[1:])
    named = [bool(_LABEL.fullmatch(name) and (name or not index)) for index, name in enumerate(table.names)]
    labels = named or [False] * len(first)
    columns = [
        column
        for column, label in enumerate(labels)
        if not label and any(number(row[column]) is not None for row in table.rows)
    ]
    counted = [found for c in columns if table.names and (found := _COUNTED.fullmatch(table.names[c]))]
    if len(counted) == len(columns) and len({found[1] for found in counted}) == 1:
        columns = [column for _, column in sorted(zip((int(f[2]) for f in counted), columns, strict=True))]
    return table.numbers(columns)


def _counts(values: list[complex | None]) -> bool:
    """Whether they run 0, 1, 2 or 1, 2, 3, and so on."""
    return any(all(value == n for n, value in enumerate(values, start)) for start in (0, 1))


def _check_size(beams: int, panel: Panel) -> None:
    if not 1 <= beams <= (most := min(MAX_BEAMS, MAX_VALUES // (panel.elements * panel.links))):
        raise InputError(f"it has {beams} beams. Use 1 to {most} on this panel.")
