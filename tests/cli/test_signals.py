"""A signal stops a command wherever it lands."""

import subprocess
import sys

import pytest

SCRIPT = """
import _thread, contextlib, operator, time, zmq
import twin.cli.app
from twin.cli import main, signals

class Python:
    def __del__(self):
        time.sleep(0)

def command(*_, **__):
    with {guard}():
        held = [{thing}]
        # No bytecode runs between the two calls, so the handler runs in the finaliser.
        list(map(operator.call, [_thread.interrupt_main, held.clear]))
        for _ in range(2000):
            time.sleep(0.01)

twin.cli.app.app = command
main()
"""


@pytest.mark.parametrize("guard", ["contextlib.nullcontext", "signals.unhurried_exit"])
@pytest.mark.parametrize("thing", ["zmq.Frame(b'x')", "Python()"])
def test_an_interrupt_in_a_finaliser_still_stops_the_command(guard, thing):
    script = SCRIPT.format(guard=guard, thing=thing)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (130, "")
