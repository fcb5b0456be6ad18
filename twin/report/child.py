"""A recording's report from a process of its own, so that the sensing slows neither a window nor a loop."""

import json
import os
import sys
import threading
from contextlib import suppress
from pathlib import Path

from twin.errors import InputError
from twin.support import processes
from twin.support.tomlfile import Overrides, parse_overrides

_NICENESS = 10


class ReportProcess:
    """It starts at once. One thread calls `wait`, and any may read `percent` or `cancel`."""

    def __init__(self, recording: Path, out: Path, overrides: Overrides = ()) -> None:
        self.percent = 0
        arguments = str(recording), str(out), json.dumps(dict(parse_overrides(overrides)))
        self._child = processes.start(work, *arguments, priority="below_normal", detach="group")

    def wait(self) -> None:
        """Raises `InputError` unless the whole page was written."""
        with processes.ending(self._child) as child:
            for line in child.stdout or ():
                # A plug-in may print too.
                with suppress(json.JSONDecodeError, UnicodeError):
                    match json.loads(line):
                        case {"percent": int(percent)}:
                            self.percent = percent
                        case {"error": str(error)}:
                            raise InputError(error)
                        case {"written": True}:
                            return
        raise InputError("The report's process ended early. Run fdtwin report in a terminal to see why.")

    def cancel(self) -> None:
        self._child.kill()


def work(recording: str, out: str, overrides: str) -> None:
    """The child's side."""
    from twin.report.recording import write_report

    told = 0

    def tell(**news: object) -> None:
        print(f"\n{json.dumps(news)}", flush=True)

    def progress(stage: str, done: int, total: int) -> None:
        nonlocal told
        if (percent := 100 * done // total) != told:
            tell(percent=(told := percent))

    def leave_with_the_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=leave_with_the_parent, daemon=True).start()
    if sys.platform != "win32":
        os.nice(_NICENESS)
    try:
        write_report(recording, out, overwrite=True, overrides=json.loads(overrides), progress=progress)
    except InputError as error:
        tell(error=str(error))
    else:
        tell(written=True)
