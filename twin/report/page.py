"""The page itself, whether the run was recorded or is live."""

import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any

from twin.bundled import resource
from twin.errors import InputError
from twin.physics.units import to_dbm
from twin.report.charts import charts
from twin.report.floor_plan import floor_plan
from twin.report.history import History
from twin.report.markup import Markup, tag
from twin.station.figure_words import UNKNOWN, keys, rows
from twin.station.records import Bookmark, Event, Setup
from twin.station.summary import clock_time
from twin.support.outputs import check_outputs, write_output

# Even if some text got through as markup, a browser would run nothing and fetch nothing.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_SUFFIX = re.compile(r"\.(sigmf-meta|sigmf-data|fdtwin-journal|sigmf(\.(gz|xz|zip))?)$")


@dataclass(frozen=True)
class Run:
    """All that a page tells. Every string is text."""

    name: str
    facts: Mapping[str, str]
    """The source and the time, by their names. An empty one is left out."""
    setup: Setup
    figures: Mapping[str, float]
    history: History
    tables: Mapping[str, Mapping[str, Any]]
    """Settings, by their table's name. The front end and the frame come from `setup`."""
    start_s: float = 0.0
    """The `elapsed_s` from which the page counts time."""
    coverage: str = ""
    """What the plots lack, if they do not cover the whole run."""
    warnings: Sequence[str] = ()
    bookmarks: Sequence[Bookmark] = ()
    live: bool = False
    """Whether the events' times of day are those of the run."""


def recording_name(file_name: str) -> str:
    """Without the suffix of a recording's file or archive."""
    return _SUFFIX.sub("", file_name)


def check_page(out: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise `InputError` unless the page can be written there."""
    check_outputs({"--out": out}, inputs)
    if os.path.isfile(out) and not overwrite:
        raise InputError(
            f"{out} exists. Choose another name, or replace it with --overwrite (overwrite=True)."
        )


def write_page(run: Run, out: Path) -> None:
    write_output(out, page(run).encode())


def local_time(moment: datetime) -> str:
    return moment.astimezone().strftime("%Y-%m-%d %H:%M:%S UTC%z")


def page(run: Run) -> str:
    written = f"{local_time(datetime.now())}, by fdtwin {metadata.version('fdtwin')}"
    facts = {name: text for name, text in {**run.facts, "Written": written}.items() if text}
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{run.name}: fdtwin report"),
        tag("style", Markup(resource("report.css").read_text("utf-8"))),
    )
    body = tag(
        "body",
        tag("header", tag("p", "fdtwin report", class_="note"), tag("h1", run.name), _pairs(facts.items())),
        (tag("p", f"Warning: {text}", class_="warning") for text in run.warnings),
        _section("Figures", _figures(run.figures)),
        _section("Plots", _plots(run)),
        _section("Events", _events(run)),
        _section("Settings", _settings(run)),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _section(title: str, parts: Iterable[Markup]) -> Markup:
    return tag("section", tag("h2", title), parts, id=title.lower())


def _pairs(pairs: Iterable[tuple[str, str]]) -> Markup:
    return tag("table", (tag("tr", tag("th", name), tag("td", text)) for name, text in pairs), class_="pairs")


def _heads(*names: str) -> Markup:
    return tag("thead", tag("tr", (tag("th", name) for name in names)))


def _figures(figures: Mapping[str, float]) -> Iterator[Markup]:
    given = [row for key, row in zip(keys(), rows(figures), strict=True) if key in figures]
    known = [
        tag("tr", tag("th", name), tag("td", value, class_="number"), tag("td", meaning, class_="note"))
        for name, value, meaning in given
        if value != UNKNOWN
    ]
    yield tag("table", _heads("Figure", "Value", "Meaning"), tag("tbody", known))
    if unknown := [name for name, value, _ in given if value == UNKNOWN]:
        text = f"Not known, for want of a truth or of anything to count: {', '.join(unknown)}."
        yield tag("p", text, class_="note")


def _plots(run: Run) -> Iterator[Markup]:
    history, start_s = run.history, run.start_s
    traces, (first_s, last_s) = history.traces, history.placed_s
    words = []
    if math.isfinite(traces.first_s):
        words.append(f"The charts cover {_span(traces.first_s - start_s, traces.last_s - start_s)}.")
    if math.isfinite(first_s):
        words.append(f"The floor plan covers {_span(first_s - start_s, last_s - start_s)}.")
    thinning = (
        f"A chart has the least and the greatest value of each {traces.bin_s:g} s, so no peak is lost. "
        "Dips below an axis lie on its edge. Of several tracks, the worst counts."
    )
    yield tag("p", " ".join(filter(None, [*words, run.coverage, thinning])), class_="note")
    yield floor_plan(history, run.setup)
    yield from charts(history, start_s)


def _span(first_s: float, last_s: float) -> str:
    return f"{first_s:z.1f} s to {last_s:z.1f} s"


def _events(run: Run) -> Iterator[Markup]:
    history = run.history
    marks = [Event(b.elapsed_s, f"Bookmark: {b.note}" if b.note else "Bookmark") for b in run.bookmarks]
    events = sorted([*history.first_events, *history.last_events, *marks], key=lambda e: e.elapsed_s)
    if not events:
        yield tag("p", "There were none.", class_="note")
        return
    if history.events_left_out:
        after_s, before_s = history.first_events[-1].elapsed_s, history.last_events[0].elapsed_s
        span = _span(after_s - run.start_s, before_s - run.start_s)
        yield tag("p", f"{history.events_left_out:,} events from {span} are left out.", class_="note")
    lines = (
        tag(
            "tr",
            tag("td", f"{max(event.elapsed_s - run.start_s, 0):.2f} s", class_="number"),
            [tag("td", clock_time(event), class_="number")] if run.live else [],
            tag("td", f"Warning: {event.text}", class_="warning") if event.warning else tag("td", event.text),
        )
        for event in events
    )
    yield tag("table", _heads("Time", *["Clock"] * run.live, "Event"), tag("tbody", lines), class_="events")


def _settings(run: Run) -> Iterator[Markup]:
    node = run.setup.capabilities
    front_end = {
        "Name": node.name,
        "Serial": node.serial,
        "Carrier": f"{node.carrier_hz / 1e9:g} GHz",
        "Symbol rate": f"{node.sample_rate_hz / 1e3:g} kHz",
        "Most power": f"{to_dbm(node.max_power_w):.1f} dBm",
        "Noise of a chain": f"{to_dbm(node.chain_noise_w):.1f} dBm",
    } | {
        f"{side} panel": f"{panel.architecture.upper()}, {panel.elements} elements"
        for side, panel in (("TX", node.tx), ("RX", node.rx))
    }
    front_end["Chains"] = f"{node.tx.chains} TX, {node.rx.chains} RX"
    groups = {"Front end": [(name, text) for name, text in front_end.items() if text]}
    groups |= {
        name: list(_flat(table)) for name, table in {"Frame": asdict(run.setup.frame), **run.tables}.items()
    }
    tables = (tag("div", tag("h3", name), _pairs(pairs)) for name, pairs in groups.items() if pairs)
    yield tag("div", tables, class_="columns")


def _flat(table: Mapping[str, Any], above: str = "") -> Iterator[tuple[str, str]]:
    """Dotted keys, as `--set` takes them, with their values. A key that is not set is left out."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{above}{key}.")
        elif isinstance(value, list) and value and all(isinstance(item, Mapping) for item in value):
            yield from _flat({str(index): item for index, item in enumerate(value)}, f"{above}{key}.")
        elif value is not None:
            text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
            yield f"{above}{key}", text
