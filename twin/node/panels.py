"""The `[node.tx]` and `[node.rx]` tables: a panel that is not the paper's set of columns."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, PrivateAttr, model_validator
from scipy.spatial import KDTree

from hwif import Architecture
from hwif.arrays import Complex, Real
from hwif.panel import MAX_ELEMENTS
from twin.errors import InputError
from twin.node.codebook import CodebookSection
from twin.physics.geometry import column_positions
from twin.support.array_file import ReadOnce
from twin.support.paths import FilePath
from twin.support.section import Count, Number, Section
from twin.support.text import quoted
from twin.support.text_table import TextTable

LAYOUT_KEYS = (
    ("columns", "rows", "column_spacing_wavelengths", "row_spacing_wavelengths"),
    ("positions", "variable", "unit"),
)
"""Those of a grid, and those of a file."""
_USUAL_SPACING = 0.5
# In wavelengths: the least spacing that the keys allow, and one that is more likely a wrong unit than meant.
_CLOSEST, _SUSPECT_SPACING = 1e-3, 10.0
_FARTHEST_M = 100.0
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3}
_AXIS = re.compile(r"(?:pos(?:ition)?[ _.]?)?([xyz])(?:[ _/(\[]+(?:in )?([^)\]]*)[)\]]?)?", re.IGNORECASE)

_Elements: TypeAlias = Annotated[Count, Field(ge=1, le=MAX_ELEMENTS)]
_Spacing: TypeAlias = Annotated[Number, Field(ge=_CLOSEST, le=100)]
_Metres: TypeAlias = Annotated[Number, Field(ge=-_FARTHEST_M, le=_FARTHEST_M)]


class PanelSection(Section):
    """On a grid, the element in column c and row r, from the least x and z, has the index c · `rows` + r."""

    architecture: Architecture | None = None
    """The node's when left out."""
    columns: _Elements | None = None
    rows: _Elements | None = None
    column_spacing_wavelengths: _Spacing = _USUAL_SPACING
    row_spacing_wavelengths: _Spacing = _USUAL_SPACING
    positions: FilePath | None = None
    """A file with x and z, or x, y and z, of each element."""
    variable: str | None = None
    """The array's name, in an .npz or .mat file that has several."""
    unit: Literal["m", "cm", "mm", "wavelengths"] | None = None
    """The file's. Left out, it is the header's, or else metres."""
    centre_m: tuple[_Metres, _Metres, _Metres] | None = None
    """The mean of the elements' places."""
    codebook: CodebookSection | None = None

    _file: ReadOnce = PrivateAttr(default_factory=ReadOnce)

    @model_validator(mode="before")
    @classmethod
    def _chains_are_the_nodes(cls, data: Any) -> Any:
        if isinstance(data, dict) and "chains" in data:
            raise ValueError("chains is not a key of a panel; set tx_chains or rx_chains in [node]")
        return data

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if self.positions and (self.columns or self.rows):
            raise ValueError("positions and a grid of columns and rows contradict each other; keep one")
        if (self.columns is None) != (self.rows is None):
            raise ValueError(f"a grid needs columns and rows; add {'rows' if self.columns else 'columns'}")
        grid_keys, file_keys = LAYOUT_KEYS
        for key in grid_keys:
            if not self.columns and getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} describes a grid, and there is none; add columns and rows")
        for key in file_keys:
            if not self.positions and getattr(self, key) is not None:
                raise ValueError(f"{key} describes a file of positions, and there is none; remove it")
        if self.centre_m and self.centre_m[1]:
            raise ValueError("centre_m is off the xz-plane, in which both panels lie; make its y 0")
        return self

    @property
    def own_layout(self) -> bool:
        """Whether it places its elements itself. Otherwise they stand in the node's columns."""
        return bool(self.columns or self.positions)

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.positions, self.codebook.file if self.codebook else None) if path]

    def positions_m(self, wavelength_m: float, nearest_x_m: float) -> Real:
        """(element, xyz) of its own layout. Raises `InputError`.

        Without `centre_m`, a grid lies about z = 0 with the column that is nearest to x = 0 at `nearest_x_m`.
        """
        if self.positions:
            return self.centred(self._read(self.positions, wavelength_m))
        assert self.columns
        assert self.rows
        steps_m = wavelength_m * self.column_spacing_wavelengths, wavelength_m * self.row_spacing_wavelengths
        grid_m = column_positions(self.columns, self.rows, 0.0, *steps_m)
        left_m = nearest_x_m - (grid_m[-1, 0] if nearest_x_m < 0 else 0)
        return self.centred(grid_m + np.array([left_m, 0, -grid_m[-1, 2] / 2]))

    def centred(self, positions_m: Real) -> Real:
        return positions_m if self.centre_m is None else positions_m - positions_m.mean(0) + self.centre_m

    def _read(self, path: Path, wavelength_m: float) -> Real:
        found = self._file.read(path, self.variable)
        places, unit = self._by_header(found) if isinstance(found, TextTable) else (found, self.unit)
        # MATLAB keeps one element in each column.
        places = places.T if places.ndim == 2 and places.shape[1] not in (2, 3) else places
        if places.ndim != 2 or places.shape[1] not in (2, 3) or len(places) > MAX_ELEMENTS:
            raise InputError(
                f"{path} has the shape {places.T.shape}. Give a row of x and z, or of x, y and z, for each "
                f"of up to {MAX_ELEMENTS} elements, or name the columns in a header."
            )
        scale = wavelength_m if unit == "wavelengths" else _METRES[unit or "m"]
        if places.imag.any() or not np.abs(places).max() * scale <= _FARTHEST_M:
            raise InputError(f"{path} holds a value that is no place within {_FARTHEST_M:g} m. Correct it.")
        places_m: Real = places.real.astype(float) * scale
        if places_m.shape[1] == 2:
            places_m = np.insert(places_m, 1, 0.0, axis=1)
        spacings = KDTree(places_m).query(places_m, 2)[0][:, 1] / wavelength_m
        if unit is None and len(places_m) > 1 and spacings.min() > _SUSPECT_SPACING:
            raise InputError(
                f"{path}: in metres, its elements would lie {spacings.min():.3g} wavelengths apart. Set unit "
                'to "mm", "cm" or "wavelengths", or to "m" if that is meant.'
            )
        if spacings.min() < _CLOSEST:
            raise InputError(
                f"{path}: element {spacings.argmin()}, counted from 0, is in one place with another. Remove "
                "one of them, or check unit."
            )
        # A front end may declare as much.
        if np.abs(places_m[:, 1]).max() > wavelength_m / 4:
            raise InputError(
                f"{path}: its elements do not lie in the xz-plane. Make every y 0, or give only the two "
                "columns across and up."
            )
        return places_m

    def _by_header(self, table: TextTable) -> tuple[Complex, str | None]:
        """The columns that the header names x, y and z, or else all; and their unit."""
        found = [(_AXIS.fullmatch(name), column) for column, name in enumerate(table.names)]
        axes = sorted((match[1].lower(), column, match[2]) for match, column in found if match)
        if len(axes) < 2:
            return table.numbers(range(table.width)), self.unit
        if len({axis for axis, _, _ in axes}) < len(axes):
            raise InputError(f"{table.path}: its header names an axis twice. Keep one column for each.")
        units = {re.sub("^(λ|lambda|wavelength)$", "wavelengths", u.lower()) for _, _, u in axes if u}
        if self.unit and not units & {*_METRES, "wavelengths"}:
            units = set()
        units |= {self.unit} if self.unit else set()
        if len(units) > 1 or not units <= {*_METRES, "wavelengths"}:
            raise InputError(
                f"{table.path}: its unit is given as {' and '.join(map(quoted, sorted(units)))}. Use one of "
                "m, cm, mm and wavelengths, in the header or as unit."
            )
        return table.numbers([column for _, column, _ in axes]), next(iter(units), None)


def check_apart(tx_m: Real, rx_m: Real, wavelength_m: float) -> None:
    """Raise `ValueError` if a TX and an RX element are in one place, where their coupling has no value."""
    if KDTree(tx_m).query(rx_m)[0].min() < _CLOSEST * wavelength_m:
        raise ValueError(
            "a TX and an RX element are in one place; part them with tx.centre_m and rx.centre_m"
        )
