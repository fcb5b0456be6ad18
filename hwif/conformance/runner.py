"""Runs the checks, and leaves the front end stopped whatever happens."""

import traceback
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from hwif.capabilities import CapabilityError, check_capabilities
from hwif.conformance import quiet, radiating
from hwif.conformance.probe import Breach, Inapplicable, Probe
from hwif.errors import FrontEndError, LinkError, RefusedError
from hwif.frontend import FrontEnd
from hwif.records import Clock, Frame

POWER_W = 1e-3

_STREAMING = (quiet.life_cycle, quiet.blocks, quiet.frame_refusals)
_STEERING = (quiet.beam_refusals, quiet.noise)
# TX off comes first: if that fails, nothing more is radiated.
_RADIATING = (radiating.tx_off, radiating.beam_timing, radiating.weights, radiating.si_estimate)
CHECKS = ("capabilities", *(check.__name__ for check in (*_STREAMING, *_STEERING, *_RADIATING)))
"""The checks' names, in the order in which they run."""


@dataclass(frozen=True)
class Result:
    check: str
    clock: Clock | None
    outcome: Literal["passed", "failed", "skipped"]
    detail: str
    """What was shown, what is wrong and its remedy, or why the check was skipped."""


def conform(
    front_end: FrontEnd,
    *,
    may_radiate: bool = False,
    power_w: float = POWER_W,
    frame: Frame | None = None,
    checks: Collection[str] = CHECKS,
) -> Iterator[Result]:
    """Make each check on each clock that the front end declares, and yield the results as they come.

    may_radiate: whether to switch TX on at a front end that `radiates`. If not, those checks are skipped.
    power_w: the most that is sent. The checks use less where the SI is plain with less.
    frame: by default, one that suits the capabilities.

    Raises `FrontEndError` if the front end cannot be reached.
    """
    if unknown := set(checks) - set(CHECKS):
        raise ValueError(f"There is no check {min(unknown)!r}. Use {', '.join(CHECKS)}.")
    if not power_w > 0:
        raise ValueError(f"power_w is {power_w}. Give a power above 0 W.")
    try:
        check_capabilities(declared := front_end.capabilities())
    except CapabilityError as error:
        yield Result("capabilities", None, "failed", str(error))
        return
    if "capabilities" in checks:
        yield Result("capabilities", None, "passed", "What it declares is possible.")
    barred = "radiating was not allowed" if declared.radiates and not may_radiate else ""
    for check in (*_STREAMING, *_STEERING, *_RADIATING):
        for clock in declared.clocks if check.__name__ in checks else ():
            if check not in _STREAMING and not declared.steerable:
                result = Result(check.__name__, clock, "skipped", "it cannot be steered")
            elif check in _RADIATING and barred:
                result = Result(check.__name__, clock, "skipped", barred)
            else:
                result = _run(check, Probe(front_end, clock, frame, power_w))
            if check is radiating.tx_off and result.outcome == "failed" and declared.radiates:
                barred = "TX was not shown to go off"
            yield result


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
