"""The console's side of `fdtwin bench`."""

import json
import os
import threading
import time
from collections import deque

from gui.panels import PlotPanel
from gui.window import Console


class Meter:
    """Answers each line of standard input with a line of counts, and sets `leave` when the input ends.

    A line names panels to bring to the front, or is "none" to close them all.
    """

    def __init__(self, window: Console, leave: threading.Event) -> None:
        self._window = window
        self._lines: deque[str] = deque()
        threading.Thread(target=self._listen, args=(leave,), daemon=True).start()

    def answer(self) -> None:
        if not self._lines:
            return
        window, names = self._window, self._lines.popleft().split()
        status = window.link.store.latest.status
        frames = {
            name: (panel.plot.overlay.frames, panel.plot.overlay.paints, panel.redraws)
            for name, panel in window.panels.items()
            if isinstance(panel, PlotPanel)
        }
        counts = {
            "wall_s": time.monotonic(),
            "cpu_s": time.process_time(),
            "device_s": status.elapsed_s,
            "state": status.state,
            "blocks": status.blocks,
            "lost": status.blocks_lost,
            "beams": window.link.store.beam_count,
            "frames": frames,
            "hidden": [name for name in frames if not window.panels[name].on_show],
        }
        print(json.dumps(counts), flush=True)
        for name, dock in window.docks.items():
            if names == ["none"]:
                dock.close()
            elif name in names:
                dock.show()
                dock.raise_()

    def _listen(self, leave: threading.Event) -> None:
        # Not sys.stdin, whose lock a daemon thread would hold at exit.
        with open(os.dup(0), "rb", buffering=0) as lines:
            for line in lines:
                self._lines.append(line.decode())
        leave.set()
