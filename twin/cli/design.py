"""`fdtwin design`."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from twin.cli.options import ScenarioArgument, SetOption
from twin.cli.output import say
from twin.errors import InputError

if TYPE_CHECKING:
    from twin.design import Design, Options, Problem
    from twin.scenario import Scenario


class Solver(StrEnum):
    FAST = "fast"
    REFERENCE = "reference"


def design(
    scenario: ScenarioArgument,
    out: Annotated[Path | None, typer.Option(metavar="F.npz", help="Write the beams.")] = None,
    overrides: SetOption = None,
    solver: Annotated[
        Solver, typer.Option(help="reference poses the paper's full matrices, for up to 64 elements.")
    ] = Solver.FAST,
    refine: Annotated[bool, typer.Option(help="Refine the paper's result on the hardware's phases.")] = True,
) -> None:
    """Design beams for the first target's starting position, and show each limit beside what was reached."""
    import io

    from twin.scenario import load
    from twin.support.outputs import check_outputs, write_output

    loaded = load(scenario, overrides or ())
    problem, options = _problem(loaded), loaded.design
    check_outputs({"--out": out}, loaded.files)
    try:
        result = _solve(loaded, problem, solver, refine)
    except InputError as error:
        raise InputError(f"{loaded.source}: {error}") from None
    say(_summary(result, problem, options))
    if out is not None:
        result.save(content := io.BytesIO(), problem)
        write_output(out, content.getvalue())
    unmet = _unmet(result, problem, options, refine)
    for sentence in unmet:
        say(f"Not met: {sentence}", err=True)
    if unmet:
        raise typer.Exit(1)


def _solve(scenario: "Scenario", problem: "Problem", solver: Solver, refine: bool) -> "Design":
    """By the scenario's designer, and by its slow method if it has one."""
    from twin import design as paper
    from twin.design.guarded import BACKGROUND_TIMEOUTS, GuardedDesigner
    from twin.support.plugins import find

    options = scenario.design
    if options.designer == "paper":
        return paper.design(problem, options, solver=solver.value, refine=refine, seed=scenario.seed)
    if solver is not Solver.FAST or not refine:
        raise InputError(
            f"--solver and --no-refine belong to the designer 'paper', not to {options.designer!r}. "
            "Leave them out, or add --set design.designer=paper."
        )
    slow = hasattr(find("designer", options.designer, Path(scenario.source).parent), "full_design")
    timeout_s = options.plugin_timeout_s * (BACKGROUND_TIMEOUTS if slow else 1)
    designer = GuardedDesigner(options.designer, timeout_s)
    if designer.has_full_design:
        return designer.full_design(problem, options)
    return designer.design(problem, options, None)


def _problem(scenario: "Scenario") -> "Problem":
    import numpy as np

    from twin.control.memory import check_design_memory
    from twin.design import Problem
    from twin.physics import from_dbm, reflectivity
    from twin.physics.band import Band

    if not scenario.targets:
        raise InputError(
            f"{scenario.source}: targets: an empty room has nothing to design for. "
            "Add a [[targets]] table with a position_m."
        )
    if scenario.design.objective != "rate":
        scenario.check_designable()
    band = Band(scenario.frame.subcarriers, scenario.frame.spacing_hz)
    radio = scenario.impairments.fitted(scenario.node).radio().with_band(band if band.wide else Band())
    scene, limits = scenario.scene(), scenario.design
    if scene.ue is None:
        raise InputError(f"{scenario.source}: ue: a design needs a UE. Set ue.present = true.")
    try:
        check_design_memory(radio, scenario.frame.slots)
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None
    target, ue_m = scene.targets[0], scene.ue.motion.at(np.zeros(1))[0]
    return Problem(
        radio=radio,
        si_channel=radio.si_channel(),
        downlink=radio.tx.steering(ue_m),
        points_m=target.motion.at(np.zeros(1)),
        reflectivity=np.array([reflectivity(target.rcs_dbsm, radio.wavelength_m)]),
        max_power_w=from_dbm(limits.max_power_dbm),
        max_si_w=from_dbm(limits.max_si_dbm),
        max_peb_m=limits.max_peb_m,
        slots=scenario.frame.slots,
        symbols=scenario.frame.symbols,
        min_rate_bps_hz=limits.min_rate_bps_hz or 0.0,
        ue_m=ue_m,
        ue_reflectivity=reflectivity(scene.ue.rcs_dbsm, radio.wavelength_m),
    )


def _summary(result: "Design", problem: "Problem", options: "Options") -> str:
    from twin.physics import to_dbm

    floor = f"at least {problem.min_rate_bps_hz:g}" if problem.min_rate_bps_hz else ""
    peb_limit = f"at most {problem.max_peb_m * 1e3:.4g}" if options.objective == "isac" else ""
    rows = [
        ("rate", f"{result.rate_bps_hz:.3f}", "bit/s/Hz", floor),
        ("rate bound", f"{result.rate_bound_bps_hz:.3f}", "bit/s/Hz", ""),
        ("PEB", f"{result.peb_m * 1e3:.4g}", "mm", peb_limit),
        ("power", f"{to_dbm(result.power_w):.2f}", "dBm", f"at most {to_dbm(problem.max_power_w):g}"),
        ("SI", f"{to_dbm(result.si_w):.2f}", "dBm", f"at most {to_dbm(problem.max_si_w):g}"),
    ]
    if options.full_problem:
        limit = f"at most {options.max_residual_dbm:g}"
        rows.append(("residual", f"{to_dbm(result.residual_w):.2f}", "dBm", limit))
    lines = [f"{result.algorithm}: {len(result.history)} iterations"]
    for name, value, unit, limit in rows:
        binding = "binding" if name.lower() in result.binding else ""
        lines.append(f"{name:11}{value:>10} {unit:10}{limit:18}{binding}".rstrip())
    return "\n".join(lines)


def _unmet(result: "Design", problem: "Problem", options: "Options", refined: bool) -> list[str]:
    sentences = []
    if options.objective == "isac" and not result.peb_met:
        remedy = "Raise design.max_peb_m or design.max_power_dbm" if refined else "Leave out --no-refine"
        remedy += ", or lower design.min_rate_bps_hz" if "rate" in result.binding else ""
        sentences.append(
            f"the PEB limit of {problem.max_peb_m:.4g} m. The best PEB found is {result.peb_m:.4g} m, with "
            f"beams that keep the power and SI limits. {remedy}."
        )
    if result.rate_bps_hz < problem.min_rate_bps_hz:
        sentences.append(
            f"the rate's floor of {problem.min_rate_bps_hz:g} bit/s/Hz. The best rate found is "
            f"{result.rate_bps_hz:.3f}. Lower design.min_rate_bps_hz."
        )
    return sentences
