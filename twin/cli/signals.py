"""Every way of being told to stop unwinds like Ctrl-C, so that TX goes off and the children end."""

import _thread
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import TracebackType

_STOPS = ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP")
# How long switching off may take before another Ctrl-C is let through.
_GRACE_S = 5.0
_AGAIN_S = 0.05

_heard_s = -math.inf


def stop_on_signals() -> None:
    """Python drops an interrupt that lands in a finaliser, such as a ZeroMQ frame's. It is raised again."""
    for name in _STOPS:
        number = getattr(signal, name, None)
        # nohup asks for a hang-up to be ignored.
        if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
            # A closing terminal hangs up twice, and the second must not cut the report short.
            signal.signal(number, _interrupt if name == "SIGINT" else _interrupt_once)
    report_dropped, report = sys.unraisablehook, sys.excepthook

    def dropped(event: "sys.UnraisableHookArgs") -> None:
        global _heard_s
        if not issubclass(event.exc_type, KeyboardInterrupt):
            report_dropped(event)
            return
        _heard_s = -math.inf
        # Raised at once, it would land in this hook and be dropped too.
        timer = threading.Timer(_AGAIN_S, _thread.interrupt_main)
        timer.daemon = True
        timer.start()

    def uncaught(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        # Cython prints what it drops through this hook.
        if not issubclass(kind, KeyboardInterrupt):
            report(kind, error, trace)

    sys.unraisablehook, sys.excepthook = dropped, uncaught


@contextmanager
def unhurried_exit() -> Iterator[None]:
    """A closed terminal unwinds like Ctrl-C, and a second signal does not cut switching TX off short."""
    global _heard_s
    _heard_s = -math.inf
    with ExitStack() as stack:
        for name in (*_STOPS, "SIGQUIT"):
            number = getattr(signal, name, None)
            # nohup asks for a hang-up to be ignored.
            wanted = number is not None and signal.getsignal(number) != signal.SIG_IGN
            if number and wanted and threading.current_thread() is threading.main_thread():
                stack.callback(signal.signal, number, signal.signal(number, _interrupt_once))
        yield


def was_interrupted() -> bool:
    return _heard_s > -math.inf


def _interrupt(*_: object) -> None:
    global _heard_s
    _heard_s = time.monotonic()
    raise KeyboardInterrupt


def _interrupt_once(*_: object) -> None:
    if time.monotonic() - _heard_s > _GRACE_S:
        _interrupt()
