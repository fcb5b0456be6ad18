"""A designer chosen by name, whose beams are verified and whose faults are reported as its own."""

from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any

from twin.design.api import posed, verify
from twin.design.formulation.start import WarmStart
from twin.design.options import Options
from twin.design.problem import Problem
from twin.design.result import Design
from twin.design.verification import check_form
from twin.errors import InputError
from twin.support.plugins import Guard, find

BACKGROUND_TIMEOUTS = 30
"""Background work may take this many times `plugin_timeout_s`: by default 300 s, as the whole algorithm."""


class GuardedDesigner:
    """Raises `PluginError` if the plug-in cannot be loaded, raises, hangs or returns nonsense.

    After that, make a new one, since the plug-in may still be running.
    """

    def __init__(self, name: str, timeout_s: float) -> None:
        self.name, self.timeout_s = name, timeout_s
        self._class = find("designer", name)
        self._guard = Guard("designer", name, timeout_s)

    @property
    def has_full_design(self) -> bool:
        return callable(getattr(self._class, "full_design", None))

    def design(self, problem: Problem, options: Options, previous: Design | None) -> Design:
        return self._call("design", problem, options, previous)

    def full_design(self, problem: Problem, options: Options) -> Design:
        return self._call("full_design", problem, options)

    @cached_property
    def _designer(self) -> Any:
        return self._guard.call(self._class)

    def _call(self, method: str, problem: Problem, options: Options, *previous: Design | None) -> Design:
        designer = self._designer
        if self._guard.ours:
            # Ours end with the same verification, so a second would only cost time.
            ours: Design = getattr(designer, method)(problem, options, *previous)
            return ours
        problem = posed(problem, options, *previous)
        assert problem.coupling is not None
        # Factored before it is copied, so that the plug-in's copy need not be.
        _ = problem.coupling.factors
        # The plug-in gets copies, so nothing that it changes in place can reach the verification.
        arguments = deepcopy((problem, options, *previous))
        made = self._guard.call(lambda: getattr(designer, method)(*arguments))
        beams = made.beams if isinstance(made, Design) else made
        try:
            check_form(problem, beams)
        except InputError as error:
            raise self._guard.nonsense(f"beams that cannot be used. {str(error).removesuffix('.')}") from None
        result = replace(verify(problem, beams, options), algorithm=self.name)
        if isinstance(made, Design) and isinstance(made.warm, WarmStart):
            # A plug-in that builds on `redesign` keeps its warm start, but has no say in our factors or ends.
            warm = replace(made.warm, si_factors=problem.coupling.factors, pareto_ends=problem.pareto_ends)
            return replace(result, warm=warm)
        return result
