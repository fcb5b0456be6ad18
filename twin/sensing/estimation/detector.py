"""Finding echoes that no track explains, with no prior position."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from hwif.arrays import Complex
from twin.physics import Band, Radio
from twin.physics.units import SPEED_OF_LIGHT_M_S
from twin.sensing import delay_doppler
from twin.sensing.delay_doppler import Cell
from twin.sensing.echo_model import suppressor
from twin.sensing.estimation.ghosts import Echo, Ghosts
from twin.sensing.estimation.grid import Shell
from twin.sensing.estimation.locator import MIN_ENERGY, SEARCHED_LINES, Locator
from twin.sensing.records import Fix
from twin.sensing.settings import SensingSection
from twin.sensing.virtual_array import Snapshots, VirtualArray
from twin.sensing.walls import ERROR_M

# Four targets and the UE can have a shift each.
_MAX_LINES = 5
# How far below the strongest line others are sought: further while the SI itself is that line.
_DYNAMIC_RANGE = {True: 2e-5, False: 1e-6}
# A detected cell is summed down to this many cycles, which is enough to refine its Doppler shift.
_CELL_CYCLES = 5
# Within so many cells of delay and of Doppler, a neighbour's fitted echo holds over 5% of a cell's own.
_NEAR_DELAY_CELLS, _NEAR_DOPPLER_CELLS = 2.5, 0.75

Known: TypeAlias = Callable[[VirtualArray, Snapshots], Complex]
"""Gives the known echoes in one block as interference (1, row, observation), through any range gates."""


@dataclass(frozen=True, eq=False)
class Search:
    """What one block's search found."""

    fixes: tuple[Fix, ...] = ()
    unexplained_power: float = 0.0
    """The energy of lines that were strong enough to locate, if none could be."""
    alarmed: bool = True
    """Whether anything stood above the threshold."""


class Detector:
    def __init__(self, radio: Radio, settings: SensingSection) -> None:
        self._settings, self._locator = settings, Locator(radio, settings)

    def search(
        self,
        array: VirtualArray,
        snapshots: Snapshots,
        known: Known,
        tolerance: float = 0.0,
        settled: bool = True,
        time_s: float = 0.0,
        ghosts: Ghosts | None = None,
    ) -> Search:
        """Detect, and then `locate` in the detected cells. `snapshots` are one block on every tone.

        One tone is a single cell of delay, so that the whole block is that cell. With several, subtract the
        known echoes first, or they may hide their neighbours. Nothing outside the room is reported.
        """
        if array.radio.band.wide:
            found = self._search_cells(array, snapshots, known, tolerance, settled, time_s, ghosts)
        elif self.alarm(snapshots, rows := known(array, snapshots), tolerance):
            found = self.locate(array, snapshots, rows, tolerance, settled, time_s)
        else:
            return Search(alarmed=False)
        inside = (fix for fix in found.fixes if self._settings.within_walls(fix.position_m, -ERROR_M))
        return replace(found, fixes=tuple(inside))

    def alarm(self, snapshots: Snapshots, known: Complex, tolerance: float = 0.0) -> bool:
        """Whether one block holds a line beside the interference `known`, `tolerance` above the threshold."""
        suppress, data = suppressor(known)[0], snapshots.flat[0]
        cycles = snapshots.values.shape[1]
        residual = (data - suppress @ (suppress.conj().T @ data)).reshape(cycles, -1)
        spectrum = np.abs(np.fft.fft(residual, 2 * cycles, axis=0)) ** 2
        threshold = delay_doppler.threshold(self._settings.false_alarm, spectrum.shape[1], len(spectrum))
        return bool(spectrum.sum(1).max() / cycles > threshold + tolerance)

    def locate(
        self,
        array: VirtualArray,
        snapshots: Snapshots,
        known: Complex,
        tolerance: float = 0.0,
        settled: bool = True,
        time_s: float = 0.0,
    ) -> Search:
        """The point echoes in one block, apart from the interference `known` (1, row, observation).

        Sources are first told apart by Doppler. The UE and a target reflect the same symbols, so this is
        what makes them incoherent, and it leaves every channel to MUSIC's noise subspace. MUSIC minimises
        the share of a place's response that lies in that subspace, and `joint_fit` refines its best peaks.
        """
        dopplers = snapshots.dopplers(_MAX_LINES, _DYNAMIC_RANGE[settled])
        return Search(*self._locator.locate(array, snapshots, known, dopplers, tolerance, time_s))

    def _search_cells(
        self,
        array: VirtualArray,
        snapshots: Snapshots,
        known: Known,
        tolerance: float,
        settled: bool,
        time_s: float,
        ghosts: Ghosts | None,
    ) -> Search:
        band = array.radio.band
        if not settled:
            # With no background yet, all that has no Doppler shift must go.
            weights = snapshots.gains / (snapshots.gains**2).sum(1, keepdims=True)
            snapshots = snapshots.less(np.einsum("bck,bckq->kq", weights, snapshots.values))
        values = snapshots.levelled(band.subcarriers)
        cells = delay_doppler.detect(values, band, snapshots.cycle_s, self._settings.false_alarm, tolerance)
        fixes: list[Fix] = []
        placeless: list[Echo] = []
        alarmed, searched = False, 0
        echoes = [
            Echo(
                (cell.delay_s - array.radio.feed_delay_s) * SPEED_OF_LIGHT_M_S,
                cell.doppler_rad_s,
                cell.energy,
            )
            for cell in cells
        ]
        for cell, echo in zip(cells, echoes, strict=True):
            shell = self._locator.grid.shell(array.radio, cell)
            if shell is None or cell.energy <= MIN_ENERGY or searched == SEARCHED_LINES:
                continue
            alarmed = True
            if ghosts is not None and ghosts.explains(echo, echoes):
                continue
            searched += 1
            others = [other for other in cells if other is not cell]
            found, left = self._in_cell(array, snapshots, known, cell, others, shell, tolerance, time_s)
            fixes += found
            placeless += [replace(echo, energy=left)] if left else []
            if ghosts is not None:
                ghosts.add(found)
        if ghosts is not None:
            placeless = [echo for echo in placeless if not ghosts.excuses(echo)]
            fixes = [fix for fix in fixes if not ghosts.is_ghost(fix)]
        return Search(tuple(fixes), 0.0 if fixes else sum(echo.energy for echo in placeless), alarmed)

    def _in_cell(
        self,
        array: VirtualArray,
        snapshots: Snapshots,
        known: Known,
        cell: Cell,
        others: list[Cell],
        shell: Shell,
        tolerance: float,
        time_s: float,
    ) -> tuple[list[Fix], float]:
        """As `Locator.locate`, with the other cells taken out."""
        echoes = sum((other.echo for other in others), np.zeros_like(cell.echo))
        alone = (
            snapshots.values
            - echoes.reshape(snapshots.values.shape) * (snapshots.gains / snapshots.gains.mean())[..., None]
        )
        gates = _gates(array.radio.band, snapshots.span_s, cell, others)
        near, gated = array.gated(gates), replace(snapshots, values=alone).gated(gates)
        summed, rows = gated.about(cell.doppler_rad_s, _CELL_CYCLES, known(near, gated))
        fixes, left = self._locator.locate(near, summed, rows, np.zeros(1), tolerance, time_s, shell)
        return [replace(fix, doppler_rad_s=fix.doppler_rad_s + cell.doppler_rad_s) for fix in fixes], left


def _gates(band: Band, span_s: float, cell: Cell, others: list[Cell]) -> Complex:
    """The cell's range gates, with nulls on its near neighbours.

    Subtracting such a neighbour takes part of the cell's own echo along. Behind a null the model loses that
    part too, so the fit has no bias.
    """
    own, nulls = delay_doppler.range_gates(band, np.array([cell.delay_s])), []
    for other in others:
        turns = (other.delay_s - cell.delay_s) * band.spacing_hz
        if (
            abs(turns - round(turns)) * band.subcarriers < _NEAR_DELAY_CELLS
            and abs(other.doppler_rad_s - cell.doppler_rad_s) * span_s < 2 * np.pi * _NEAR_DOPPLER_CELLS
        ):
            nulls.append(delay_doppler.range_gates(band, np.array([other.delay_s]), orders=2))
    spanning = np.hstack([*nulls, own])
    if not nulls or spanning.shape[1] > band.subcarriers:
        return own
    return np.linalg.qr(spanning)[0][:, -own.shape[1] :]
