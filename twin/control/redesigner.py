"""Keeping a design in force: warm redesigns in step with the target, and the whole algorithm behind them."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass

from twin.control.records import Redesign
from twin.control.settings import DesignSection
from twin.control.worker import Job, Outcome, Worker
from twin.design import Design, Problem
from twin.errors import PluginError

# A failing warm start calls the whole algorithm in, but no more often than this.
_RETRY_S = 1.0
# In real time, a redesign's delay is a running mean over about five. It starts from a typical warm start's,
# and one stall counts for no more than the last figure.
_DELAY_WEIGHT, _FIRST_DELAY_S, _MAX_DELAY_S = 0.2, 0.03, 0.5
# Absorbs the rounding of block times.
_TICK_S = 1e-6


@dataclass(frozen=True, eq=False)
class Plan:
    """A design, and what it was made for."""

    design: Design
    tracks: frozenset[int]
    epoch: int


@dataclass(frozen=True, eq=False)
class _Request:
    future: Future[Outcome]
    asked_s: float
    tracks: frozenset[int]
    epoch: int


class Redesigner:
    """The whole algorithm is too slow to follow a target. Its result is brought up to date by a warm start
    on the same problem as the design in force, and the better of the two seeds the next redesign.

    If a plug-in fails, `request` or `collect` drops the plan and raises `PluginError`.
    """

    def __init__(self, quick: Worker, thorough: Worker, lockstep: bool, warn: Callable[[str], None]) -> None:
        self._quick, self._thorough, self._lockstep, self._warn = quick, thorough, lockstep, warn
        self.plan: Plan | None = None
        self.finished: list[Redesign] = []
        self._seed: Design | None = None
        self._request: _Request | None = None
        self._asked_s = -float("inf")
        self._took_s = _FIRST_DELAY_S
        self._whole: Future[Outcome] | None = None
        self._whole_s = -float("inf")
        self._comparison: tuple[Future[Outcome], Future[Outcome]] | None = None
        self._failing = False
        self._designer: str | None = None

    def delay_s(self, settings: DesignSection) -> float:
        """From a request to its design's arrival."""
        return settings.delay_s if self._lockstep else self._took_s

    def hurry(self) -> None:
        """Redesign at the next chance, by both methods."""
        self._asked_s = self._whole_s = -float("inf")

    def forget(self) -> None:
        self.plan = self._seed = self._request = self._whole = self._comparison = None
        self.hurry()

    def due(self, now_s: float, period_s: float, tracks: frozenset[int]) -> bool:
        changed = self.plan is None or self.plan.tracks != tracks
        return self._request is None and (changed or now_s - self._asked_s >= period_s - _TICK_S)

    def request(
        self, problem: Problem, settings: DesignSection, now_s: float, tracks: frozenset[int], epoch: int
    ) -> None:
        self._follow(settings)
        if self.plan is not None and not tracks <= self.plan.tracks:
            # Beams that ignore a newcomer are a poor start for serving it.
            self._seed, self._whole, self._comparison, self._whole_s = None, None, None, -float("inf")
        self._choose_seed()
        future = self._quick.submit(Job(problem, settings, self._seed))
        self._request, self._asked_s = _Request(future, now_s, tracks, epoch), now_s
        idle = self._whole is None and self._comparison is None
        if self._whole is not None and self._whole.done():
            if (candidate := self._report(self._whole.result(), now_s)) is not None:
                self._comparison = (
                    self._thorough.submit(Job(problem, settings, candidate, background=True)),
                    future,
                )
            self._whole = None
        elif idle and now_s - self._whole_s >= (_RETRY_S if self._failing else settings.full_period_s):
            self._whole = self._thorough.submit(Job(problem, settings, whole=True, background=True))
            self._whole_s, self._failing = now_s, False

    def collect(self, now_s: float, settings: DesignSection) -> None:
        self._follow(settings)
        request = self._request
        if request is None or not request.future.done():
            return
        if self._lockstep and now_s < request.asked_s + settings.delay_s - _TICK_S:
            return
        self._request = None
        self._took_s += _DELAY_WEIGHT * (min(now_s - request.asked_s, _MAX_DELAY_S) - self._took_s)
        if (design := self._report(request.future.result(), now_s)) is None:
            self._seed = None
            return
        self._failing |= not design.peb_met and self.plan is not None and self.plan.design.peb_met
        self._seed, self.plan = design, Plan(design, request.tracks, request.epoch)

    def _follow(self, settings: DesignSection) -> None:
        """After a change of designer, nothing more of the old one's counts. Its plan stays until replaced."""
        if self._designer not in (None, settings.designer):
            plan = self.plan
            self.forget()
            self.plan = plan
        self._designer = settings.designer

    def _checked(self, outcome: Outcome) -> Design | None:
        if outcome.plugin_failed:
            self.forget()
            raise PluginError(outcome.error)
        return outcome.design

    def _choose_seed(self) -> None:
        if self._comparison is not None and self._comparison[0].done():
            candidate, current = (self._checked(future.result()) for future in self._comparison)
            if candidate is not None and (current is None or candidate.better_than(current)):
                self._seed = candidate
            self._comparison = None

    def _report(self, outcome: Outcome, now_s: float) -> Design | None:
        design = self._checked(outcome)
        if design is None:
            if outcome.error and not outcome.warned:
                self._warn(
                    f"A redesign failed: {outcome.error}. The last beams stay. If it recurs, ease the limits."
                )
            return None
        self.finished.append(
            Redesign(
                now_s,
                design.algorithm,
                outcome.wall_ms,
                design.rate_bps_hz,
                design.peb_m,
                design.peb_met,
                design.binding,
                design.history,
            )
        )
        return design
