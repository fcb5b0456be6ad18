"""The twin behind a socket, in a process of its own."""

import logging
import os
import pickle
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import FileIO

from hwif import FrontEndError, Server
from hwif.text import printable
from twin.errors import InputError
from twin.scenario.model import Scenario
from twin.support import processes
from twin.support.spool import Spool

_EXIT_S = 3.0
_LOG_BYTES = 1 << 20


@contextmanager
def serve_twin(scenario: Scenario) -> Iterator[str]:
    """Serve the scenario's twin on a free loopback port, and yield its endpoint.

    The child ends with the `with` block, or as soon as this process dies.
    """
    scenario.check_trackable()
    # Ctrl-C is for the parent, which must stop TX before the front end goes away.
    with processes.ending(processes.start(_serve_parent, detach="session"), _EXIT_S) as child:
        assert child.stdin is not None
        assert child.stdout is not None
        try:
            pickle.dump(scenario, child.stdin)
            child.stdin.flush()
            answer = pickle.load(child.stdout)
        except (OSError, EOFError):
            raise FrontEndError("The twin's process ended as it started. Check the free memory.") from None
        if isinstance(answer, Exception):
            raise answer
        yield answer


class _StandardError(logging.Handler):
    """The child shares its parent's terminal, and Ctrl-S there must not stop the server."""

    def __init__(self) -> None:
        super().__init__()
        self._spool = Spool(lambda: FileIO(2, "w", closefd=False), _LOG_BYTES)

    def emit(self, record: logging.LogRecord) -> None:
        self._spool.put(f"{printable(self.format(record))}\n".encode())

    def close(self) -> None:
        self._spool.close(_EXIT_S / 3)
        super().close()


def _serve_parent() -> None:
    """The child's side. Its standard input closes when the parent ends, however that happens."""
    logging.getLogger().addHandler(_StandardError())
    # A broken pipe means that the parent went first, and nobody is left to tell.
    with suppress(EOFError, pickle.UnpicklingError, BrokenPipeError):
        scenario = pickle.load(sys.stdin.buffer)
        try:
            twin = scenario.twin()
        except (InputError, FrontEndError) as error:
            os.write(1, pickle.dumps(error))
            return
        with Server(twin, "tcp://127.0.0.1:*") as server:
            os.write(1, pickle.dumps(server.endpoint))
            stop = threading.Event()
            threading.Thread(target=_set_when_orphaned, args=(stop,), daemon=True).start()
            server.serve(stop)


def _set_when_orphaned(stop: threading.Event) -> None:
    while os.read(0, 1):
        pass
    stop.set()
