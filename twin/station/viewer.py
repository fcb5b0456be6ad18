"""What the operator looks at: the console in a process of its own, or else the terminal."""

import os
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

from twin.station import terminal
from twin.station.output import say
from twin.support import processes

_EXIT_S = 3.0


@dataclass(frozen=True)
class Viewer:
    """How a station is to be shown."""

    window: bool = True
    after_s: float | None = None
    screenshot: Path | None = None
    theme: str | None = None
    size: tuple[int, int] | None = None

    @property
    def attended(self) -> bool:
        """Whether there will be a window with somebody at it, who can arm the transmitter."""
        return self.window and has_display() and self.after_s is None and self.screenshot is None

    def show(self, endpoint: str, stop: threading.Event) -> bool:
        """Show the station until the operator leaves or `stop` is set. False if the console failed.

        A console that crashes gives way to the terminal, so that the run goes on.
        """
        if self.window and not (has_display() or self.screenshot):
            _say("There is no display, so this is the live status in the terminal. Ctrl-C ends it.")
        elif self.window:
            status = self._open_window(endpoint, stop)
            if status == 0 or stop.is_set():
                return True
            _say(f"The console ended with status {status}.")
            if self.screenshot:
                return False
            _say(f"The run goes on here until Ctrl-C. For another window: fdtwin gui --attach {endpoint}")
        terminal.show(endpoint, stop, self.after_s)
        return True

    def _open_window(self, endpoint: str, stop: threading.Event) -> int:
        command = [endpoint, "--tethered"]
        options = {"after": self.after_s, "screenshot": self.screenshot, "theme": self.theme}
        command += [f"--{name}={value}" for name, value in options.items() if value is not None]
        command += ["--size", *map(str, self.size)] if self.size else []
        child = processes.start(
            "gui",
            *command,
            capture=False,
            priority="below_normal",
            detach="group",
            environment=None if has_display() else {"QT_QPA_PLATFORM": "offscreen"},
        )
        with processes.ending(child, _EXIT_S):
            while child.poll() is None and not stop.wait(0.1):
                pass
        return child.returncode


def has_display() -> bool:
    """Without one, Qt aborts its process."""
    names = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    return sys.platform in ("win32", "darwin") or any(os.environ.get(name) for name in names)


def _say(text: str) -> None:
    say(text, sys.stderr)
