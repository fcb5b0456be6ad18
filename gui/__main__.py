"""The console's process. `fdtwin gui` starts it, having checked its arguments."""

import argparse
import os
import signal
import sys
import threading
import time
import traceback

from PySide6.QtCore import QSettings, QTimer, qInstallMessageHandler
from PySide6.QtWidgets import QApplication

from gui.meter import Meter
from gui.window import Console
from twin.station.output import NonBlockingStream, one_line, say

# --after counts from the first block, or from this long after the start if none comes.
_PATIENCE_S = 20.0
# Qt says this of every window that it draws offscreen.
_HARMLESS = "does not support propagateSizeHints"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m gui", description=__doc__)
    parser.add_argument("endpoint", help="the controller's")
    parser.add_argument("--after", type=float, help="close after this many seconds")
    parser.add_argument("--screenshot", help="save the window to this PNG file on closing")
    parser.add_argument("--theme")
    parser.add_argument("--size", type=int, nargs=2)
    parser.add_argument("--tethered", action="store_true", help="close when standard input ends")
    parser.add_argument("--metered", action="store_true", help="answer a benchmark on standard input")
    options = parser.parse_args()

    leave = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: leave.set())
    if options.tethered:
        threading.Thread(target=_outlive_input, args=(leave,), daemon=True).start()

    # A terminal that is stopped must not freeze the window, and "TX off" with it.
    sys.stderr = errors = NonBlockingStream(sys.stderr)
    qInstallMessageHandler(
        lambda _kind, _where, text: _HARMLESS in text or errors.write(one_line(text) + "\n")
    )
    application = QApplication(["fdtwin"])
    application.setStyle("Fusion")
    # A screenshot neither depends on the operator's layout nor changes it.
    settings = QSettings(QSettings.Format.IniFormat, QSettings.Scope.UserScope, "fdtwin", "console")
    window = Console(options.endpoint, None if options.screenshot or options.metered else settings)
    if options.theme:
        window.set_theme(options.theme)
    if options.size:
        window.resize(*options.size)
    window.show()
    meter = Meter(window, leave) if options.metered else None
    if sys.platform != "win32":  # There the launcher sets the priority.
        # Only a little: on a busy machine "TX off" must still be heard.
        os.nice(4)

    begun_s = time.monotonic() + _PATIENCE_S
    saved = True

    def check() -> None:
        nonlocal begun_s, saved
        if meter:
            meter.answer()
        status, now_s = window.link.store.latest.status, time.monotonic()
        if status.blocks or status.link_error or status.halted:
            begun_s = min(begun_s, now_s)
        due = options.after is not None and now_s >= begun_s + options.after
        if due and options.screenshot:
            saved = window.grab().save(options.screenshot, "PNG")
        if due or leave.is_set():
            window.close()
            application.quit()

    timer = QTimer(interval=100)
    timer.timeout.connect(check)
    timer.start()
    application.exec()
    window.close()
    settings.sync()
    if not saved:
        say(f"{options.screenshot} cannot be written. Choose another folder.", errors)
    return 0 if saved else 2


def _outlive_input(leave: threading.Event) -> None:
    """The launcher holds the other end, so this returns however the launcher ends."""
    while os.read(0, 1):
        pass
    leave.set()


if __name__ == "__main__":
    try:
        code = main()
    except Exception:
        traceback.print_exc()
        code = 1
    if sys.stderr:
        sys.stderr.close()
    # TX stays on until this process has ended, and taking Qt apart is slow on a busy machine.
    os._exit(code)
