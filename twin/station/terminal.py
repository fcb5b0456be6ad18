"""The console's headline, live in a terminal."""

import math
import sys
import threading
import time
from contextlib import ExitStack

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from twin.station.client import StationClient
from twin.station.output import NonBlockingStream, one_line
from twin.station.records import Traces
from twin.station.summary import Figure, clock_time, figures, source_figure, tx_figure, warnings
from twin.station.traces import after, extended

_STYLES = {"plain": "bold", "good": "bold green", "warn": "bold yellow", "bad": "bold red"}
_KEEP_S = 2.0
_PATIENCE_S = 20.0


def show(endpoint: str, stop: threading.Event, after_s: float | None = None) -> None:
    """Until `stop`, or `after_s` from the first block. Where output is not a terminal, a line a second."""
    with NonBlockingStream(sys.stdout) as output:
        _show(endpoint, stop, after_s, output)


def _show(endpoint: str, stop: threading.Event, after_s: float | None, output: NonBlockingStream) -> None:
    console = Console(file=output, highlight=False)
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
                    after(extended(traces, news.traces, _KEEP_S), news.status.since_s),
                    after(extended(truth, news.truth_traces, _KEEP_S), news.status.since_s),
                )
                for event in news.events:
                    line = one_line(f"{event.elapsed_s:7.1f} s  {clock_time(event)}  {event.text}")
                    console.print(Text(line, "yellow" if event.warning else "dim"), soft_wrap=True)
            latest = station.latest
            if latest.status.blocks or latest.status.link_error or latest.status.halted:
                begun_s = min(begun_s, now_s)
            # Events wait for a stopped terminal. The status would be stale by then.
            if now_s < due_s or output.backed_up:
                continue
            due_s = now_s + period_s
            shown, notes = figures(latest, traces, truth), warnings(latest)
            if now_s - heard_s > _KEEP_S:
                shown, notes = [], [f"No controller answers at {endpoint}."]
            shown = [*shown, source_figure(latest), tx_figure(latest, now_s - heard_s)]
            notes = [one_line(note) for note in notes]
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
        table.add_row(
            figure.name, Text(figure.value, _STYLES[figure.tone]), Text(one_line(figure.note), "dim")
        )
    for note in notes:
        table.add_row(Text("Warning", "yellow"), "", Text(note, "yellow"))
    return table
