"""The console's headline, live in a terminal."""

import math
import threading
import time
from contextlib import ExitStack

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from twin.station.client import StationClient
from twin.station.records import Traces
from twin.station.summary import Figure, figures, warnings
from twin.station.traces import extended

_STYLES = {"plain": "bold", "good": "bold green", "warn": "bold yellow", "bad": "bold red"}
_KEEP_S = 2.0
_PATIENCE_S = 20.0


def show(endpoint: str, stop: threading.Event, after_s: float | None = None) -> None:
    """Until `stop`, or `after_s` from the first block. Where output is not a terminal, a line a second."""
    console = Console(highlight=False)
    period_s = 0.25 if console.is_terminal else 1.0
    begun_s, due_s = time.monotonic() + _PATIENCE_S, 0.0
    traces: Traces = {}
    truth: Traces = {}
    with StationClient(endpoint) as station, ExitStack() as stack:
        live = stack.enter_context(Live(console=console, auto_refresh=False)) if console.is_terminal else None
        heard_s = time.monotonic()
        while not stop.wait(0.1) and time.monotonic() < begun_s + (math.inf if after_s is None else after_s):
            now_s = time.monotonic()
            if news := station.watch(0.1, extras=()):
                heard_s = now_s
                traces, truth = (
                    extended(traces, news.traces, _KEEP_S),
                    extended(truth, news.truth_traces, _KEEP_S),
                )
                for event in news.events:
                    line = Text(
                        f"{event.elapsed_s:7.1f} s  {event.text}", "yellow" if event.warning else "dim"
                    )
                    console.print(line, soft_wrap=True)
            latest = station.latest
            if latest.status.blocks or latest.status.link_error or latest.status.halted:
                begun_s = min(begun_s, now_s)
            if now_s < due_s:
                continue
            due_s = now_s + period_s
            shown, notes = figures(latest, traces, truth), warnings(latest)
            if now_s - heard_s > _KEEP_S:
                shown, notes = [], [f"No controller answers at {endpoint}."]
            if live:
                live.update(_table(shown, notes), refresh=True)
            else:
                parts = [f"{figure.name}: {figure.value}" for figure in shown if figure.value != "—"]
                console.print(
                    Text(f"{latest.status.elapsed_s:7.1f} s  " + " | ".join(parts + notes)), soft_wrap=True
                )


def _table(shown: list[Figure], notes: list[str]) -> Table:
    table = Table.grid(padding=(0, 2))
    for figure in shown:
        table.add_row(figure.name, Text(figure.value, _STYLES[figure.tone]), Text(figure.note, "dim"))
    for note in notes:
        table.add_row(Text("Warning", "yellow"), "", Text(note, "yellow"))
    return table
