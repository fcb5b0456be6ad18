"""The console's benchmarks: `fdtwin gui` on a scenario, with the window drawn offscreen."""

import json
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from itertools import cycle
from typing import IO, Any, TypeAlias

import numpy as np
import psutil

from hwif import FrontEndError
from twin.bench.row import Row
from twin.station.client import StationClient, StationError
from twin.support import processes

Counts: TypeAlias = dict[str, Any]

_TRACES = ("peb", "si", "rate")
_VIEWS = ("above beams music si rate", "side beams2 area doppler", "close-up weights range range-doppler")
_MAPS = {"beams": "beam map", "music": "MUSIC map", "beams2": "two-way range map", "area": "PEB map"}
# A beam map is drawn only for new beams, so these must come faster than its aim.
_BRISK = "--set=design.period_s=0.07"
_PATIENCE_S = 60.0
_EXIT_S = 15.0
# The charts keep this long, so memory rises until then.
_FILLED_S = 150.0


class _Rig:
    def __init__(self, controller: processes.Child, console: processes.Child) -> None:
        self.processes = {"console": console.pid, "controller, twin and workers": controller.pid}
        self._console = console

    def ask(self, panels: str = "") -> Counts:
        """The console's counts so far. It then shows `panels`."""
        assert self._console.stdin
        assert self._console.stdout
        try:
            self._console.stdin.write(f"{panels}\n".encode())
            self._console.stdin.flush()
            return dict(json.loads(self._console.stdout.readline()))
        except (OSError, ValueError):
            raise FrontEndError("The console ended during its benchmark. See if fdtwin gui works.") from None

    def watch(self, panels: str, seconds: float, settle_s: float) -> tuple[Counts, Counts]:
        self.ask(panels)
        time.sleep(settle_s)
        before = self.ask()
        time.sleep(seconds)
        return before, self.ask()


def speed(seconds: float, settle_s: float = 2.0, scenario: str = "lab") -> list[Row]:
    """The default layout, then the maps behind it, then every panel closed, each for `seconds`."""
    with _rig(scenario) as rig:
        first, second, closed = (rig.watch(panels, seconds, settle_s) for panels in (*_VIEWS[:2], "none"))
    rows = [Row("traces, the slowest", min(_rate(first, n) for n in _TRACES), "frames/s", "an aim of 30")]
    for name, words in _MAPS.items():
        span, where = (first, "") if name in _VIEWS[0].split() else (second, ", behind a tab by default")
        if name.startswith("beams"):
            where += f"; new beams came {_per_s(span, 'beams'):.1f} times a second"
        rows.append(Row(words, _rate(span, name), "frames/s", f"an aim of 10{where}"))
    hidden = first[1]["hidden"]
    return [
        *rows,
        _pace(first),
        Row(
            f"work for the {len(hidden)} hidden plots",
            sum(sum(first[1]["frames"][name]) - sum(first[0]["frames"][name]) for name in hidden),
            "redraws",
            "an aim of 0",
        ),
        Row("console's CPU", 100 * _per_s(first, "cpu_s"), "% of a core", "the default layout"),
        Row(
            "console's CPU, every panel closed",
            _per_s(closed, "cpu_s") / (_per_s(first, "cpu_s") or np.nan),
            "times",
            "the default layout",
        ),
    ]


def people(seconds: float, settle_s: float = 2.0) -> list[Row]:
    """The default layout for people."""
    with _rig("people") as rig:
        span = rig.watch("", seconds, settle_s)
    aims = {"peb": 30, "rate": 30, "micro-doppler": 10}
    rows = [
        Row(f"people, {name}", _rate(span, name), "frames/s", f"an aim of {aim}")
        for name, aim in aims.items()
    ]
    return [*rows, _pace(span)._replace(name="people, loop's pace")]


def memory(seconds: float, scenario: str = "lab") -> list[Row]:
    """Resident memory while every panel takes its turn at the front. The trend leaves out the start."""
    times_s: list[float] = []
    sizes_mb = []
    with _rig(scenario) as rig:
        first, views = rig.ask(), cycle(_VIEWS)
        while not times_s or times_s[-1] < seconds:
            time.sleep(min(5, seconds / 20))
            last = rig.ask(next(views))
            times_s.append(last["wall_s"] - first["wall_s"])
            sizes_mb.append([_resident_mb(pid) for pid in rig.processes.values()])
    settled = np.array(times_s) >= min(_FILLED_S, seconds / 2)
    minutes, rows = np.array(times_s)[settled] / 60, []
    for name, sizes in zip(rig.processes, np.array(sizes_mb)[settled].T, strict=True):
        early, *_, late = (np.median(part) for part in np.array_split(sizes, min(4, len(sizes))))
        span = f"{early:.0f} MB from minute {minutes[0]:.1f}, {late:.0f} MB up to minute {minutes[-1]:.1f}"
        rows.append(Row(f"memory trend, {name}", float(np.polyfit(minutes, sizes, 1)[0]), "MB/min", span))
    return [*rows, _pace((first, last))]


@contextmanager
def _rig(scenario: str) -> Iterator[_Rig]:
    with ExitStack() as stack:
        controller = stack.enter_context(_child("twin", "gui", scenario, "--no-window", _BRISK))
        assert controller.stdout
        if not (words := controller.stdout.readline().decode(errors="replace").split()):
            raise FrontEndError("The controller did not start. See if fdtwin gui works.")
        # Its status lines would fill the pipe.
        threading.Thread(target=_discard, args=(controller.stdout,), daemon=True).start()
        station = stack.enter_context(StationClient(words[-1]))
        stack.callback(_shut_down, station)
        rig = _Rig(controller, stack.enter_context(_child("gui", station.endpoint, "--metered")))
        deadline_s = time.monotonic() + _PATIENCE_S
        while rig.ask()["state"] != "tracking":
            if time.monotonic() > deadline_s:
                raise FrontEndError("The controller found no target. Close other programs, and try again.")
        yield rig


def _child(module: str, *arguments: str) -> AbstractContextManager[processes.Child]:
    child = processes.start(module, *arguments, environment={"QT_QPA_PLATFORM": "offscreen"})
    return processes.ending(child, _EXIT_S)


def _discard(pipe: IO[bytes]) -> None:
    # The pipe may be closed between two lines.
    with suppress(ValueError):
        deque(pipe, 0)


def _shut_down(station: StationClient) -> None:
    with suppress(StationError):
        station.shut_down()


def _per_s(span: tuple[Counts, Counts], key: str) -> float:
    before, after = span
    return float((after[key] - before[key]) / (after["wall_s"] - before["wall_s"]))


def _rate(span: tuple[Counts, Counts], panel: str) -> float:
    """Of the paints that had new data."""
    before, after = span
    return float(
        (after["frames"][panel][0] - before["frames"][panel][0]) / (after["wall_s"] - before["wall_s"])
    )


def _pace(span: tuple[Counts, Counts]) -> Row:
    lost, read = (span[1][key] - span[0][key] for key in ("lost", "blocks"))
    return Row(
        "loop's pace",
        _per_s(span, "device_s") * read / (lost + read or np.nan),
        "times",
        f"the wall clock, less the {lost} of {lost + read} blocks that were lost",
    )


def _resident_mb(pid: int) -> float:
    process = psutil.Process(pid)
    return float(
        sum(member.memory_info().rss for member in (process, *process.children(recursive=True))) / 1e6
    )
