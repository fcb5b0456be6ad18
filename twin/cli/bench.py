"""`fdtwin bench`."""

import json
import math
import os
import platform
from collections.abc import Callable, Iterable
from importlib import import_module, metadata
from typing import Annotated, Any, NamedTuple

import typer

from twin.cli.options import ReportOption
from twin.errors import InputError

FORMAT = 1


class Group(NamedTuple):
    about: str
    module: str
    rows: Callable[[Any, bool], Iterable[Any]]
    """Given the module, and whether to be quick, it gives `twin.bench.row.Row`s."""
    by_default: bool = True


_DESIGN, _LOOP, _CONSOLE = "twin.bench.design", "twin.bench.loop", "twin.bench.console"
GROUPS = {
    "redesign": Group(
        "A warm redesign, against its period", _DESIGN, lambda m, quick: m.warm_redesign(10 if quick else 40)
    ),
    "redesign-wide": Group(
        "The same on 128 tones", _DESIGN, lambda m, quick: m.warm_redesign(10 if quick else 40, m.WIDE)
    ),
    "solver": Group(
        "The fast solver, against the reference",
        _DESIGN,
        lambda m, quick: m.against_reference(*((16, 10) if quick else (32, 200))),
    ),
    "solver64": Group(
        "The same at N = 64, where the reference gets seven minutes",
        _DESIGN,
        lambda m, quick: m.against_reference(64, 10 if quick else 420),
        False,
    ),
    "search": Group(
        "The position search, against a plain grid", _LOOP, lambda m, quick: m.search(4 if quick else 30)
    ),
    "transport": Group(
        "The transport, against bare pyzmq",
        "twin.bench.transport",
        lambda m, quick: m.throughput(3 if quick else 40),
    ),
    "rates": Group(
        "The highest block rate that the live loop sustains",
        _LOOP,
        lambda m, quick: m.sustained(*(([(2, 128)], 3) if quick else ([(2, 128), (4, 256), (8, 512)], 10))),
    ),
    "large": Group(
        "The paper's large nodes, live at 100 blocks a second",
        _LOOP,
        lambda m, quick: m.large(*(([(2, 512)], 3) if quick else ([(2, 512), (8, 512)], 10))),
    ),
    "gapless": Group(
        "Every sample, live, for ten minutes", _LOOP, lambda m, quick: m.gapless(10 if quick else 600), False
    ),
    "scaling": Group(
        "A whole design on a larger node", _DESIGN, lambda m, quick: m.scaling(*((2, 256) if quick else ()))
    ),
    "console": Group(
        "Frames a second, pace and hidden panels",
        _CONSOLE,
        lambda m, quick: [row for rows in (m.speed, m.people) for row in rows(4 if quick else 15)],
    ),
    "memory": Group(
        "The console's memory over 20 minutes",
        _CONSOLE,
        lambda m, quick: m.memory(40 if quick else 1200),
        False,
    ),
}


def bench(
    groups: Annotated[list[str] | None, typer.Argument(metavar="[GROUP]...", help="See --list.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Smaller cases and shorter runs.")] = False,
    listing: Annotated[bool, typer.Option("--list", help="Name the groups, and run none.")] = False,
    report: ReportOption = None,
) -> None:
    """Measure speed and memory on this machine. Close other programs first."""
    from rich.console import Console
    from rich.table import Table

    from twin.support.outputs import check_outputs, write_output

    if listing:
        for name, group in GROUPS.items():
            typer.echo(f"{name:10} {group.about}{'' if group.by_default else ' (only when named)'}")
        return
    if unknown := [name for name in groups or () if name not in GROUPS]:
        raise InputError(f"There is no benchmark {unknown[0]!r}. Use any of: {', '.join(GROUPS)}.")
    check_outputs({"--report": report})
    console = Console(highlight=False, markup=False)
    results: dict[str, list[dict[str, Any]]] = {}
    for name in dict.fromkeys(groups or (name for name, group in GROUPS.items() if group.by_default)):
        group = GROUPS[name]
        console.print(f"{name}: {group.about}", style="bold")
        rows = list(group.rows(import_module(group.module), quick))
        table = Table("Measure", "Figure", "Unit", "Compared with", box=None)
        table.columns[1].justify = "right"
        for row in rows:
            table.add_row(row.name, f"{row.figure:.4g}", row.unit, row.compared_with)
        console.print(table, "")
        results[name] = [
            row._asdict() | ({} if math.isfinite(row.figure) else {"figure": None}) for row in rows
        ]
        # After every group, so that an interrupted run keeps what it has.
        if report:
            machine = {"system": platform.platform(), "cores": os.cpu_count()}
            about = {"format": FORMAT, "version": metadata.version("fdtwin"), "quick": quick, **machine}
            write_output(report, json.dumps(about | {"groups": results}, indent=2).encode())
