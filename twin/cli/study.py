"""`fdtwin study`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from twin.cli.options import SetOption
from twin.cli.output import say
from twin.errors import InputError
from twin.studies import STUDIES, ClusterError, run_study

_WITH_TRIALS = ("power", "bandwidth")


def study(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="See --list.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write, and to resume.")] = Path(
        "studies"
    ),
    listing: Annotated[bool, typer.Option("--list", help="Name the studies, and run none.")] = False,
    quick: Annotated[bool, typer.Option("--quick", help="Few points and trials, in one variant.")] = False,
    overrides: SetOption = None,
    variant: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="paper, real, fair or paper-fair. Repeatable.")
    ] = None,
    geometries: Annotated[int | None, typer.Option(help="For power: random geometries (10).")] = None,
    draws: Annotated[
        int | None, typer.Option(help="For power and bandwidth: noise draws on each design (50).")
    ] = None,
    scenario: Annotated[str | None, typer.Option(help="For sweep: a file, or a bundled one's name.")] = None,
    vary: Annotated[
        str | None, typer.Option(metavar="KEY=A,B,...", help="For sweep: a scenario's key and its values.")
    ] = None,
    seeds: Annotated[int | None, typer.Option(help="For sweep: runs of each value (3).")] = None,
    workers: Annotated[int | None, typer.Option(help="Local processes; by default one a core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster.")] = None,
) -> None:
    """Run one of the paper's experiments, or sweep a scenario's key. An interrupted study resumes."""
    if listing:
        for each, about in STUDIES.items():
            say(f"{each:14} {about}")
        return
    if name is None:
        raise InputError(f"Name a study, one of: {', '.join(STUDIES)}.")
    from twin.support.tomlfile import parse_overrides

    keys = dict(parse_overrides(overrides or ()))
    own: dict[tuple[str, ...], dict[str, Any]] = {
        ("power",): {"geometries": geometries},
        _WITH_TRIALS: {"draws": draws},
        ("sweep",): {"scenario": scenario, "seeds": seeds, "vary": vary},
    }
    for owners, options in own.items():
        for option, value in options.items():
            if value is not None and name not in owners:
                raise InputError(f"--{option} belongs to {' and '.join(owners)}; leave it out of {name}.")
            if value is not None:
                keys |= _varied(value) if option == "vary" else {f"study.{option}": value}
    if variant and name == "sweep":
        raise InputError("A sweep has no variants. Change its scenario with --set.")
    keys |= {"variants": variant} if variant else {}
    try:
        with _bar(name) as progress:
            results = run_study(
                name, out, keys, quick=quick, scheduler=scheduler, workers=workers, progress=progress
            )
    except ClusterError as error:
        say(f"Error: {error}", err=True)
        raise typer.Exit(3) from None
    except KeyboardInterrupt:
        say(f"Finished work is kept in {out}. The same command resumes it.", err=True)
        raise
    if results.resumed:
        say(f"Resumed: {results.resumed} tasks were already done.")
    counts = ", ".join(f"{count} {status}" for status, count in results.counts.items())
    say(f"{'Runs' if name == 'sweep' else 'Designs'}: {counts}.")
    if name in _WITH_TRIALS:
        kinds = ("trials", "infeasible", "missed", "outliers", "failed")
        say(", ".join(f"{sum(row[kind] for row in results.rows)} {kind}" for kind in kinds) + ".")
    for path in results.files:
        say(f"Wrote {path}")
    for reason in results.errors:
        say(f"Failed: {reason}", err=True)
    if results.errors:
        raise typer.Exit(1)


def _varied(text: str) -> dict[str, Any]:
    from twin.support.tomlfile import parse_overrides

    key, _, listed = (part.strip() for part in text.partition("="))
    if not (key and listed.strip(",[] ")):
        raise InputError(f"--vary {text!r} is incomplete; write it as design.max_power_dbm=10,20,30.")
    values = parse_overrides([f"values=[{listed}]"])[0][1]
    if isinstance(values, str):
        # Words without quotes, as a shell leaves them.
        words = (word for word in listed.strip("[]").split(",") if word.strip())
        values = [value for _, value in parse_overrides(f"value={word}" for word in words)]
    elif len(values) == 1 and isinstance(values[0], list):
        values = values[0]
    return {"study.key": key, "study.values": values}


@contextmanager
def _bar(name: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal. Elsewhere, a line at each tenth of the way."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

    console, tenths = Console(stderr=True), set()
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, disable=not console.is_terminal, refresh_per_second=2) as bar:
        row = bar.add_task(name, total=None, visible=False)

        def show(done: int, total: int) -> None:
            bar.update(row, completed=done, total=total, visible=True)
            if not console.is_terminal and (tenth := 10 * done // total) not in tenths:
                tenths.add(tenth)
                say(f"{name} [{'#' * tenth:10}] {done}/{total} tasks", err=True)

        yield show
