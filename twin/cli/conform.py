"""`fdtwin conform`."""

import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from hwif import Capabilities, Client, Frame, FrontEnd, RefusedError, check_frame, client_keys
from hwif.capabilities import CapabilityError
from hwif.text import printable
from twin.cli.drivers import open_front_end, watts
from twin.cli.options import ConfigOption, SetOption
from twin.cli.signals import unhurried_exit
from twin.errors import InputError

_CONNECT_S = 5.0
_MARKS = {"passed": ("pass", "green"), "failed": ("FAIL", "red"), "skipped": ("skip", "yellow")}


def conform(
    endpoint: Annotated[str | None, typer.Argument(metavar="[ENDPOINT]", help="A running front end.")] = None,
    driver: Annotated[
        str | None, typer.Option(metavar="NAME", help="Open a driver here, where no server refuses for it.")
    ] = None,
    config: ConfigOption = None,
    overrides: SetOption = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Radiate without asking.")] = False,
    no_tx: Annotated[bool, typer.Option("--no-tx", help="Skip the checks that would radiate.")] = False,
    power_dbm: Annotated[float, typer.Option(metavar="DBM", help="The most that is sent.")] = 0.0,
    frame: Annotated[
        tuple[int, int, int, float] | None,
        typer.Option(metavar="SYMBOLS SLOTS DWELL BLOCKS_PER_S", help="For a front end that needs its own."),
    ] = None,
    keys: Annotated[
        Path | None, typer.Option(metavar="client.key", help="By default, the file that FDTWIN_KEYS names.")
    ] = None,
    tones: Annotated[
        tuple[int, float] | None,
        typer.Option(metavar="SUBCARRIERS SPACING_HZ", help="The wide frame to try, if it needs its own."),
    ] = None,
    max_si_dbm: Annotated[
        float, typer.Option(metavar="DBM", help="The most SI that a codebook's beams may cause.")
    ] = -30.0,
) -> None:
    """Check a front end against the hwif contract."""
    from hwif import conformance
    from hwif.conformance.probe import modest_frame

    if (endpoint is None) == (driver is None) or (driver is None and (config or overrides)):
        raise InputError("Give either an ENDPOINT, or --driver NAME with its --config and --set.")
    if yes and no_tx:
        raise InputError("--yes allows radiating and --no-tx forbids it. Give one of them.")
    power_w, wanted = watts("--power-dbm", power_dbm), Frame(*frame) if frame else None
    max_si_w = watts("--max-si-dbm", max_si_dbm)
    counts: Counter[str] = Counter()
    with unhurried_exit():
        try:
            front_end: FrontEnd = (
                open_front_end(driver or "", None, config, overrides)
                if endpoint is None
                else Client(endpoint, keys=client_keys(keys), connect_timeout_s=_CONNECT_S)
            )
            with front_end:
                declared = front_end.capabilities()
                _check_frame("--frame", declared, wanted)
                if tones:
                    narrow = wanted or modest_frame(declared)
                    wanted = replace(narrow, subcarriers=tones[0], spacing_hz=tones[1])
                    _check_frame("--tones", declared, wanted)
                if declared.radiates and declared.steerable and not (yes or no_tx):
                    _ask(declared, power_w)
                for result in conformance.conform(
                    front_end, may_radiate=not no_tx, power_w=power_w, frame=wanted, max_si_w=max_si_w
                ):
                    band = f"{result.subcarriers} tones: " if result.subcarriers > 1 else ""
                    _show(result.outcome, result.check, result.clock or "", band + result.detail)
                    counts[result.outcome] += 1
                if declared.max_subcarriers == 1:
                    typer.echo("It offers no tones, so no wide frame was tried.")
        except CapabilityError as error:
            _show("failed", "capabilities", "", str(error))
            counts["failed"] += 1
    typer.echo(", ".join(f"{counts[outcome]} {outcome}" for outcome in _MARKS) + ".")
    if counts["failed"]:
        raise typer.Exit(1)


def _check_frame(option: str, declared: Capabilities, frame: Frame | None) -> None:
    try:
        if frame is not None:
            check_frame(declared, frame, declared.clocks[0])
    except RefusedError as error:
        raise InputError(f"{option}: {error}") from None


def _ask(declared: Capabilities, power_w: float) -> None:
    from twin.physics import to_dbm

    warning = (
        f"{printable(declared.name)} will radiate up to {to_dbm(min(power_w, declared.max_power_w)):.3g} dBm "
        f"at {declared.carrier_hz / 1e9:g} GHz, in all directions."
    )
    remedy = "Give --yes to allow that, or --no-tx for the checks that leave TX off."
    if not (sys.stdin and sys.stdin.isatty()):
        raise InputError(f"{warning} There is no terminal to ask on. {remedy}")
    try:
        answer = input(f"{warning} Go on? [y/N] ")
    except EOFError:
        answer = ""
    if answer.strip().lower() not in ("y", "yes"):
        raise InputError(f"Nothing was checked. {remedy}")


def _show(outcome: str, check: str, clock: str, detail: str) -> None:
    mark, colour = _MARKS[outcome]
    typer.echo(f"{typer.style(mark, colour)}  {check:<15}{clock:<10}{printable(detail)}")
