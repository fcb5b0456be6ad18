"""`fdtwin calibrate`."""

import re
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from hwif import Client, FrontEnd, client_keys
from twin.cli.options import DEFAULT_SCENARIO, ConnectOption, ScenarioArgument, SetOption
from twin.cli.output import say
from twin.errors import InputError

_CHAINS_LISTED = 8


def calibrate(
    scenario: ScenarioArgument = DEFAULT_SCENARIO,
    out: Annotated[Path, typer.Option(metavar="F.npz", help="Where to save it.")] = Path("calibration.npz"),
    connect: ConnectOption = None,
    reflector_m: Annotated[
        tuple[float, float, float], typer.Option(metavar="X Y Z", help="Where the reflector will stand.")
    ] = (0.0, 1.5, 0.75),
    si_only: Annotated[bool, typer.Option("--si-only", help="Use no reflector.")] = False,
    touchstone: Annotated[
        Path | None, typer.Option(metavar="F.sNp", help="Import the SI channel instead of sounding it.")
    ] = None,
    tx_ports: Annotated[
        str | None,
        typer.Option(metavar="1-4,9", help="The file's TX ports, by element. By default the first."),
    ] = None,
    rx_ports: Annotated[
        str | None, typer.Option(metavar="5-8", help="The file's RX ports. By default those that follow.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing file.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Radiate without asking.")] = False,
    overrides: SetOption = None,
) -> None:
    """Measure the SI channel, the errors of the elements and of the chains, and check the result."""
    import numpy as np
    from rich.console import Console
    from rich.progress import Progress
    from scipy.spatial.distance import cdist

    from twin import calibrate as measure
    from twin.calibrate.procedure import SOUNDING_DBM, check_place
    from twin.physics.units import SPEED_OF_LIGHT_M_S, to_db
    from twin.scenario import load
    from twin.support.outputs import check_outputs, write_output

    loaded = load(scenario, overrides or ())
    inputs = [path for path in (*loaded.files, touchstone) if path and path != loaded.calibration]
    check_outputs({"--out": out}, inputs)
    if out.exists() and not overwrite:
        raise InputError(f"--out {out} exists already. Choose another name, or pass --overwrite.")
    check_place(reflector_m, "--reflector-m")

    with ExitStack() as stack:
        front_end: FrontEnd = stack.enter_context(
            loaded.twin() if connect is None else Client(connect, keys=client_keys())
        )
        capabilities = front_end.capabilities()
        if touchstone is not None:
            tx = _ports("--tx-ports", tx_ports, 1, capabilities.tx.elements)
            rx = _ports("--rx-ports", rx_ports, len(tx) + 1, capabilities.rx.elements)
            delays_s = cdist(capabilities.rx.positions_m, capabilities.tx.positions_m) / SPEED_OF_LIGHT_M_S
            coupling = measure.read_coupling(touchstone, capabilities.carrier_hz, tx, rx, delays_s=delays_s)
            # An analyser's cables and ports are not the node's own, so some 20 dB of margin stays.
            variance = 0.01 * float(np.mean(np.abs(coupling) ** 2))
            result = measure.Calibration.of(capabilities, si_channel=coupling, si_variance=variance)
            if fault := result.fault():
                raise InputError(
                    f"{touchstone} gives no usable calibration: {fault}. Check --tx-ports and --rx-ports."
                )
        else:
            by_hand = not si_only and "reflector" not in capabilities.controls
            if capabilities.radiates and not yes:
                _confirm(f"{capabilities.name} will radiate. Is the room clear?", "--yes")
            if by_hand and not sys.stdin.isatty():
                raise InputError("A reflector must be placed. Use a terminal, or pass --si-only.")
            bar = Progress(
                console=Console(stderr=True), transient=True, disable=by_hand or not sys.stderr.isatty()
            )
            task = stack.enter_context(bar).add_task("Sounding", total=1)

            def place(there: bool) -> None:
                if there:
                    _confirm(f"TX is off. Put the reflector at {reflector_m} m. Ready?", "--si-only")

            result = measure.calibrate(
                front_end,
                None if si_only else reflector_m,
                place if by_hand else None,
                power_dbm=min(loaded.design.max_power_dbm, SOUNDING_DBM),
                max_si_dbm=loaded.design.max_si_dbm,
                progress=lambda share: bar.update(task, completed=share),
                frame=loaded.frame.fitted(capabilities),
            )
    write_output(out, result.to_bytes())
    assert result.si_channel is not None
    say(f"SI channel: {to_db(float(np.mean(np.abs(result.si_channel) ** 2))):.2f} dB an entry, on average")
    for name, gains in (("TX", result.tx_gains), ("RX", result.rx_gains)):
        if gains is not None:
            live = gains[np.abs(gains) > 0.3]
            say(
                f"{name} elements: {len(gains) - len(live)} dead; the others are off by "
                f"{np.std(np.angle(live, deg=True)):.1f}° and "
                f"{np.std(20 * np.log10(np.abs(live))):.2f} dB RMS"
            )
    for name, gains in (("TX", result.tx_chain_gains), ("RX", result.rx_chain_gains)):
        if gains is not None:
            listed = [
                f"{to_db(abs(gain) ** 2):+.2f} dB at {np.angle(gain, deg=True):.1f}°"
                for gain in gains[:_CHAINS_LISTED]
            ]
            more = f", and {len(gains) - len(listed)} more" if len(gains) > len(listed) else ""
            say(f"{name} chains: {', '.join(listed)}{more}")
    if result.rx_chain_delays_s is not None and result.chain_responses is not None:
        say(
            f"Chains: {result.rx_chain_delays_s.mean() * 1e9:.3f} ns of delay, and a ripple of "
            f"{np.std(20 * np.log10(np.abs(result.chain_responses))):.2f} dB RMS"
        )
    if result.check_residual is not None:
        say(f"Check: fresh soundings are predicted to {to_db(result.check_residual + 1e-30):.1f} dB")
    say(f"Saved {out}. Use it with --set calibration={out}")


def _confirm(question: str, option: str) -> None:
    if not sys.stdin.isatty() or not typer.confirm(question):
        raise InputError(f"Not confirmed: {question} Answer yes in a terminal, or pass {option}.")


def _ports(option: str, text: str | None, first: int, count: int) -> list[int]:
    if text is None:
        return list(range(first, first + count))
    spans = [re.fullmatch(r"\s*(\d{1,5})\s*(?:-\s*(\d{1,5})\s*)?", part) for part in text.split(",")]
    ports = [port for span in spans if span for port in range(int(span[1]), int(span[2] or span[1]) + 1)]
    if not all(spans) or len(ports) != count:
        raise InputError(f"{option} must name {count} ports, one for each element, as in 1-4,9.")
    return ports
