"""The beam controller. Every call waits for the instrument's answer, and none for ever."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile

import numpy as np

from hwif.arrays import Complex
from hwif.drivers.gnuradio.commands import fill
from hwif.drivers.gnuradio.connection import Connection
from hwif.drivers.gnuradio.settings import Scpi
from hwif.errors import FrontEndError
from hwif.panel import Panel
from hwif.records import Beams, Capabilities, Frame


class Instrument:
    def __init__(self, settings: Scpi, capabilities: Capabilities) -> None:
        self._settings, self._commands, self._capabilities = settings, settings.commands, capabilities
        self._connection: Connection | None = None

    def switch(self, on: bool) -> None:
        commands = self._commands
        # An old error must not make it seem that RF stayed on.
        self._write([commands.rf_on] if on else [commands.clear, commands.rf_off], "switch RF")

    def make_safe(self) -> None:
        """Switch RF off, over a new connection if the old one is dead, and hang up."""
        try:
            try:
                self.switch(False)
            except FrontEndError:
                self.close()
                self.switch(False)
        finally:
            self.close()

    def switch_off_aside(self) -> None:
        """Try RF-off over a second connection, which another thread may do while the first is busy."""
        aside = Instrument(self._settings, self._capabilities)
        try:
            with suppress(FrontEndError), aside._talking() as connection:
                connection.write(self._commands.rf_off)
                # Not the error query, which would take an error that the first connection must see.
                connection.query(self._commands.position)
        finally:
            aside.close()

    def arm(self, frame: Frame, period: int, step: int = 1) -> None:
        """The sequencer counts the SDR's samples, of which a symbol has `step`."""
        lengths = {"dwell": frame.dwell * step, "symbols": frame.symbols * step, "period": period}
        values = {"slots": frame.slots, **lengths}
        self._write((fill(template, values) for template in self._commands.arm), "arm its sequencer")

    def load(self, beams: Beams, wanted: Callable[[], bool] = lambda: True) -> None:
        """The rest of the table is left out once it is no longer `wanted`."""
        sides = {"tx": (self._capabilities.tx, beams.tx), "rx": (self._capabilities.rx, beams.rx)}
        slots: list[dict[str, object]] = [{"slot": slot} for slot in range(len(beams.tx))]
        for name in self._commands.load_fields - {"slot"}:
            panel, gains = sides[name[:2]]
            if name.endswith("beam"):
                texts = [str(index) for index in panel.beam_indices(gains) + self._settings.first_beam]
            else:
                texts = _spell(panel, gains, name.endswith("codes"))
            for values, text in zip(slots, texts, strict=True):
                values[name] = text
        lines = (fill(line, values) for values in slots for line in self._commands.load)
        self._write(takewhile(lambda _: wanted(), lines), "load a table")

    def commit(self, sample: int) -> int:
        """Ask for the loaded table from `sample` on, and return the sample from which it really holds."""
        self._write([fill(self._commands.commit, {"sample": sample})], "commit a table")
        return self._count(self._commands.committed)

    def position(self) -> int:
        """How many samples have been transmitted since `arm`."""
        return self._count(self._commands.position)

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()

    def _write(self, commands: Iterable[str], job: str) -> None:
        with self._talking() as connection:
            for command in commands:
                connection.write(command)
            answer = connection.query(self._commands.error)
        if answer.partition(",")[0].strip() not in ("0", "+0"):
            raise FrontEndError(
                f"The beam controller could not {job}: it answered {answer[:200]!r}. "
                "Check scpi.commands against its manual."
            )

    def _count(self, query: str) -> int:
        with self._talking() as connection:
            answer = connection.query(query)
        with suppress(ValueError):
            if (number := float(answer)).is_integer() and 0 <= number < 2**53:
                return int(number)
        raise FrontEndError(
            f"The beam controller answered {query} with {answer[:200]!r}, which is no sample index. "
            "Check scpi.commands against its manual."
        )

    @contextmanager
    def _talking(self) -> Iterator[Connection]:
        try:
            if self._connection is None:
                self._connection = Connection(self._settings.resource, self._settings.timeout_s)
            yield self._connection
        except Exception as error:  # pyvisa-py raises a bare Exception when it cannot connect.
            if self._connection is not None:
                # An RF-on may still wait in this connection, and must not have the last word.
                self._connection.leave(self._commands.rf_off)
            # An answer that came after all would be taken for the next one.
            self.close()
            raise FrontEndError(
                f"The beam controller at {self._settings.resource} does not answer ({error}). "
                "Check that it is on, and scpi.resource and scpi.timeout_s."
            ) from error


def _spell(panel: Panel, gains: Complex, codes: bool) -> list[str]:
    """Each slot's settings as a list with commas, element by element, and link by link within each."""
    phases = panel.phases(gains).reshape(len(gains), -1)
    if codes and (levels := panel.levels) is not None:
        rows, form = np.rint((phases - levels[0]) / (levels[1] - levels[0])) % len(levels), "%d"
    else:
        rows, form = np.degrees(phases), "%.5f"
    return [",".join([form] * len(row)) % tuple(row) for row in rows.tolist()]
