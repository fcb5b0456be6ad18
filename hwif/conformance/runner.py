"""Runs the checks, and leaves the front end stopped whatever happens."""

import traceback
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Literal

from hwif.capabilities import CapabilityError, check_capabilities
from hwif.conformance import quiet, radiating, tones
from hwif.conformance.declared import si_estimate, tolerances
from hwif.conformance.probe import MAX_SI_W, Breach, Inapplicable, Probe, modest_frame
from hwif.errors import FrontEndError, LinkError, RefusedError
from hwif.frontend import FrontEnd
from hwif.records import Capabilities, Clock, Frame

POWER_W = 1e-3

_STREAMING = (quiet.life_cycle, quiet.blocks, quiet.frame_refusals)
_STEERING = (quiet.beam_refusals, quiet.noise)
# TX off comes first: if that fails, nothing more is radiated.
_RADIATING = (radiating.tx_off, radiating.beam_timing, radiating.weights, si_estimate, tolerances)
_WITHOUT_TONES = (quiet.life_cycle, quiet.beam_refusals)
"""Those that a second, wide frame would only repeat."""
CHECKS = ("capabilities", *(check.__name__ for check in (*_STREAMING, *_STEERING, *_RADIATING)))
"""The checks' names, in the order in which they run."""


@dataclass(frozen=True)
class Result:
    check: str
    clock: Clock | None
    outcome: Literal["passed", "failed", "skipped"]
    detail: str
    """What was shown, what is wrong and its remedy, or why the check was skipped."""
    subcarriers: int = 1
    """Of the frame that the check used."""


def conform(
    front_end: FrontEnd,
    *,
    may_radiate: bool = False,
    power_w: float = POWER_W,
    frame: Frame | None = None,
    checks: Collection[str] = CHECKS,
    max_si_w: float = MAX_SI_W,
) -> Iterator[Result]:
    """Make each check on each clock that the front end declares, and yield the results as they come.

    may_radiate: whether to switch TX on at a front end that `radiates`. If not, those checks are skipped.
    power_w: the most that is sent. The checks use less where the SI is plain with less.
    frame: by default, one that suits the capabilities. A front end that offers tones is checked both with
        and without them: with this frame's, if it has any.
    max_si_w: the most SI that a codebook's beams may bring to the RX chains. Other panels form no beam.

    Raises `FrontEndError` if the front end cannot be reached.
    """
    if unknown := set(checks) - set(CHECKS):
        raise ValueError(f"There is no check {min(unknown)!r}. Use {', '.join(CHECKS)}.")
    if not power_w > 0:
        raise ValueError(f"power_w is {power_w}. Give a power above 0 W.")
    if not max_si_w > 0:
        raise ValueError(f"max_si_w is {max_si_w}. Give a power above 0 W.")
    try:
        check_capabilities(declared := front_end.capabilities())
    except CapabilityError as error:
        yield Result("capabilities", None, "failed", str(error))
        return
    if "capabilities" in checks:
        yield Result("capabilities", None, "passed", "What it declares is possible.")
    barred = "radiating was not allowed" if declared.radiates and not may_radiate else ""
    for each, check in product(_frames(declared, frame), (*_STREAMING, *_STEERING, *_RADIATING)):
        name = check.__name__
        if each.tone_axis and declared.steerable and check in _WITHOUT_TONES:
            continue
        for clock in declared.clocks if name in checks else ():
            if check not in _STREAMING and not declared.steerable:
                result = Result(name, clock, "skipped", "it cannot be steered")
            elif check in _RADIATING and barred:
                result = Result(name, clock, "skipped", barred)
            else:
                # The estimate holds at the carrier. Across tones, the SI is predicted by its delay.
                wide_si = each.tone_axis and check is si_estimate
                probe = Probe(front_end, clock, each, power_w, max_si_w)
                result = _run(tones.tone_order if wide_si else check, probe)
            if check is radiating.tx_off and result.outcome == "failed" and declared.radiates:
                barred = "TX was not shown to go off"
            yield replace(result, check=name, subcarriers=each.subcarriers)


def _frames(declared: Capabilities, given: Frame | None) -> list[Frame]:
    frame = given or modest_frame(declared)
    # What cannot be steered, such as a recording, has one frame only.
    if not declared.steerable:
        return [frame]
    if frame.tone_axis:
        return [replace(frame, subcarriers=1, spacing_hz=0.0), frame]
    return [frame, tones.with_tones(declared, frame)] if declared.max_subcarriers > 1 else [frame]


def _run(check: Callable[[Probe], None], probe: Probe) -> Result:
    name, clock = check.__name__, probe.clock
    try:
        try:
            check(probe)
        except BaseException:
            with suppress(Exception):
                probe.front_end.set_tx(False)
            with suppress(Exception):
                probe.front_end.stop()
            raise
        probe.front_end.stop()
    except LinkError:
        raise
    except Inapplicable as reason:
        return Result(name, clock, "skipped", str(reason))
    except EOFError:
        return Result(name, clock, "failed" if probe.declared.steerable else "skipped", "the stream ended")
    except RefusedError as error:
        return Result(name, clock, "failed", f"It refused a request that its capabilities allow: {error}")
    except (Breach, FrontEndError) as error:
        return Result(name, clock, "failed", str(error))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}, line {place.lineno}"
        return Result(name, clock, "failed", f"{type(error).__name__} in {where}: {error}")
    return Result(name, clock, "passed", check.__doc__ or "")
