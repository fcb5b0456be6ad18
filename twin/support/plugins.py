"""Plug-ins: finding one by name, and calling one so that its faults are laid at its door."""

import ctypes
import os
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import cache
from importlib import import_module, invalidate_caches, metadata
from importlib.machinery import PathFinder
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Literal, TypeAlias, TypeVar
from weakref import finalize

from twin.errors import PluginError

__all__ = ["find"]

Kind: TypeAlias = Literal["estimator", "tracker", "designer"]

METHODS: dict[Kind, tuple[str, ...]] = {
    "estimator": ("estimate",),
    "tracker": ("predict", "update", "clear"),
    "designer": ("design",),
}
_OURS: dict[Kind, dict[str, str]] = {
    "estimator": {
        "music": "twin.sensing.estimation.estimator:MusicEstimator",
        "body": "twin.sensing.estimation.bodies:BodyEstimator",
    },
    "tracker": {
        "imm": "twin.sensing.tracking.tracker:ImmTracker",
        "body": "twin.sensing.tracking.bodies:BodyTracker",
    },
    "designer": {
        "paper": "twin.design.designers:PaperDesigner",
        "snr": "twin.design.designers:SnrDesigner",
        "trace": "twin.design.designers:TraceDesigner",
    },
}

_Result = TypeVar("_Result")
_Call: TypeAlias = tuple[Future[Any], Callable[[], Any]]


@cache
def installed(kind: Kind) -> dict[str, str]:
    """Each name with its `module:class`: ours, and the entry points of the group `fdtwin.<kind>s`."""
    others = {point.name: point.value for point in metadata.entry_points(group=f"fdtwin.{kind}s")}
    return dict(sorted((others | _OURS[kind]).items()))


def find(kind: Kind, name: str, folder: Path | None = None) -> type[Any]:
    """The class that an installed name, or `module:class`, stands for. Raises `PluginError`.

    A module that is not installed is sought in `folder`, and then in the working folder.
    """
    module, _, attribute = (_OURS[kind].get(name) or installed(kind).get(name, name)).partition(":")
    if not (attribute.isidentifier() and all(part.isidentifier() for part in module.split("."))):
        raise PluginError(
            f"There is no {kind} {name!r}. Use {', '.join(installed(kind))}, or write module:Class."
        )
    _make_importable(module.partition(".")[0], folder)
    try:
        found = getattr(import_module(module), attribute)
    except (Exception, SystemExit) as error:
        raise PluginError(
            f"The {kind} {name!r} cannot be loaded ({_described(error)}). Check its name, and that its file "
            "lies beside the scenario or in the working folder."
        ) from error
    # Only a class of the right form is ever called, whatever a scenario or a recording names.
    if not isinstance(found, type) or not all(callable(getattr(found, each, None)) for each in METHODS[kind]):
        raise PluginError(f"The {kind} {name!r} must be a class with {', '.join(METHODS[kind])}.")
    return found


class Guard:
    """Makes one plug-in's calls. An exception or a hang becomes a `PluginError` that names the plug-in."""

    def __init__(self, kind: Kind, name: str, timeout_s: float) -> None:
        self._title, self._timeout_s = f"The {kind} {name!r}", timeout_s
        self.ours = name in _OURS[kind]
        """Ours run on the caller's thread with no deadline, since a large node can take them very long."""
        self._calls: SimpleQueue[_Call | None] = SimpleQueue()
        if not self.ours:
            self._thread = threading.Thread(target=_serve, args=(self._calls,), name=kind, daemon=True)
            self._thread.start()
            finalize(self, self._calls.put, None)

    def call(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        if self.ours:
            return function(*arguments)
        outcome: Future[_Result] = Future()
        self._calls.put((outcome, lambda: function(*arguments)))
        if not wait([outcome], self._timeout_s).done:
            # A thread cannot be killed, but one that spins in Python can be made to unwind.
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(self._thread.ident or 0), ctypes.py_object(SystemExit)
            )
            raise PluginError(
                f"{self._title} did not return in {self._timeout_s:g} s. Mend it, or raise plugin_timeout_s."
            )
        if (error := outcome.exception()) is not None:
            raise PluginError(f"{self._title} raised {_described(error)}.") from error
        return outcome.result()

    def nonsense(self, what: str) -> PluginError:
        """The error for a result that cannot be used."""
        return PluginError(f"{self._title} returned {what}.")


def _serve(calls: SimpleQueue[_Call | None]) -> None:
    for outcome, function in iter(calls.get, None):
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)


def _make_importable(package: str, folder: Path | None) -> None:
    """The folder goes last on the path, where it hides nothing. Child processes inherit that path."""
    if package in sys.modules:
        return
    invalidate_caches()
    for place in map(str, filter(None, (folder, os.getcwd()))):
        if PathFinder.find_spec(package, [place]):
            sys.path += [place] if place not in sys.path else []
            return


def _described(error: BaseException) -> str:
    """With the last line that ran in the plug-in's own file, not in a library that it called."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith("<")]
    callers = Path(__file__).parents[1], Path(import_module.__code__.co_filename).parent
    foreign = [f.filename for f in frames if not any(map(Path(f.filename).is_relative_to, callers))]
    frames = [f for f in frames if f.filename == foreign[0]] if foreign else []
    where = f", at line {frames[-1].lineno} of {Path(frames[-1].filename).name}" if frames else ""
    return f"{type(error).__name__}: {error}{where}"
