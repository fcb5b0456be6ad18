"""The beam controller, through PyVISA. Every call waits for the instrument's answer."""

import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pyvisa

# PyVISA itself would only miss its back end at the first start.
import pyvisa_py  # type: ignore[import-untyped]  # noqa: F401

from hwif.arrays import Complex
from hwif.drivers.gnuradio.commands import fill
from hwif.drivers.gnuradio.settings import Scpi
from hwif.errors import FrontEndError
from hwif.panel import Panel
from hwif.records import Beams, Capabilities, Frame


class Instrument:
    def __init__(self, settings: Scpi, capabilities: Capabilities) -> None:
        self._settings, self._commands, self._capabilities = settings, settings.commands, capabilities
        self._resource: Any = None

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

    def arm(self, frame: Frame, period: int) -> None:
        values = {"slots": frame.slots, "dwell": frame.dwell, "symbols": frame.symbols, "period": period}
        self._write((fill(template, values) for template in self._commands.arm), "arm its sequencer")

    def load(self, beams: Beams) -> None:
        sides = {"tx": (self._capabilities.tx, beams.tx), "rx": (self._capabilities.rx, beams.rx)}
        slots: list[dict[str, object]] = [{"slot": slot} for slot in range(len(beams.tx))]
        for name in self._commands.load_fields - {"slot"}:
            for values, text in zip(slots, _spell(*sides[name[:2]], name.endswith("codes")), strict=True):
                values[name] = text
        self._write((fill(line, values) for values in slots for line in self._commands.load), "load a table")

    def commit(self, sample: int) -> int:
        """Ask for the loaded table from `sample` on, and return the sample from which it really holds."""
        self._write([fill(self._commands.commit, {"sample": sample})], "commit a table")
        return self._count(self._commands.committed)

    def position(self) -> int:
        """How many samples have been transmitted since `arm`."""
        return self._count(self._commands.position)

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(OSError, pyvisa.Error):
                resource.close()

    def _write(self, commands: Iterable[str], job: str) -> None:
        with self._talking() as resource:
            for command in commands:
                resource.write(command)
            answer = resource.query(self._commands.error).strip()
        if answer.partition(",")[0].strip() not in ("0", "+0"):
            raise FrontEndError(
                f"The beam controller could not {job}: it answered {answer[:200]!r}. "
                "Check scpi.commands against its manual."
            )

    def _count(self, query: str) -> int:
        with self._talking() as resource:
            answer = resource.query(query).strip()
        with suppress(ValueError):
            if (number := float(answer)).is_integer() and 0 <= number < 2**53:
                return int(number)
        raise FrontEndError(
            f"The beam controller answered {query} with {answer[:200]!r}, which is no sample index. "
            "Check scpi.commands against its manual."
        )

    @contextmanager
    def _talking(self) -> Iterator[Any]:
        try:
            if self._resource is None:
                self._open()
            yield self._resource
        except Exception as error:  # pyvisa-py raises a bare Exception when it cannot connect.
            # An answer that came after all would be taken for the next one.
            self.close()
            raise FrontEndError(
                f"The beam controller at {self._settings.resource} does not answer ({error}). "
                "Check that it is on, and scpi.resource and scpi.timeout_s."
            ) from error

    def _open(self) -> None:
        manager = pyvisa.ResourceManager("@py")
        timeout_ms = max(1, round(1000 * self._settings.timeout_s))
        self._resource = resource = manager.open_resource(
            self._settings.resource,
            open_timeout=timeout_ms,
            timeout=timeout_ms,
            read_termination="\n",
            write_termination="\n",
        )
        # Without this a query after a write takes 44 ms. pyvisa-py cannot set it as a VISA attribute.
        link = resource.visalib.sessions[resource.session].interface  # type: ignore[attr-defined]
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _spell(panel: Panel, gains: Complex, codes: bool) -> list[str]:
    """Each slot's settings as a list with commas, element by element, and link by link within each."""
    phases = panel.phases(gains).reshape(len(gains), -1)
    if codes and (levels := panel.levels) is not None:
        rows, form = np.rint((phases - levels[0]) / (levels[1] - levels[0])) % len(levels), "%d"
    else:
        rows, form = np.degrees(phases), "%.5f"
    return [",".join([form] * len(row)) % tuple(row) for row in rows.tolist()]
