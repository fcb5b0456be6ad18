"""Starting and ending a child process.

A child is a new interpreter. Unlike one of `multiprocessing`, it does not run the caller's main module again.
Its standard input is a pipe, which closes when the parent ends, however that happens.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Literal, TypeAlias

from twin.support.threads import ONE_THREAD

Child: TypeAlias = subprocess.Popen[bytes]
Priority: TypeAlias = Literal["normal", "below_normal", "idle"]


def start(
    target: str | Callable[..., object],
    *arguments: str | float,
    capture: bool = True,
    priority: Priority = "normal",
    detach: Literal["group", "session"] | None = None,
    environment: Mapping[str, str] | None = None,
) -> Child:
    """A child with this process's `sys.path`, by which plug-ins are found, and with BLAS on one thread.

    target: a module's name, run with `arguments` as its command line; or a module's function, called on them.
    capture: whether its standard output is a pipe too.
    priority: counts on Windows, which has no `os.nice`. Elsewhere a child lowers its own once it has loaded.
    detach: keeps Ctrl-C from it. Linux gives a session an equal share of the cores, whatever its priority.
    """
    if isinstance(target, str):
        program = ["-m", target, *map(str, arguments)]
    else:
        program = ["-c", f"from {target.__module__} import {target.__name__} as main; main(*{arguments!r})"]
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    flags = [f"{priority.upper()}_PRIORITY_CLASS"] if priority != "normal" else []
    flags += ["CREATE_NEW_PROCESS_GROUP"] if detach else []
    return subprocess.Popen(
        [sys.executable, "-P", *program],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE if capture else None,
        env={**os.environ, **ONE_THREAD, "PYTHONPATH": path, **(environment or {})},
        start_new_session=detach == "session",
        process_group=0 if detach == "group" else None,
        creationflags=sum(getattr(subprocess, flag, 0) for flag in flags),
    )


def end(child: Child, patience_s: float = 0.0) -> int:
    """Close its input, kill it unless it leaves within `patience_s`, and return its exit status."""
    assert child.stdin is not None
    try:
        if patience_s > 0:
            with suppress(OSError):
                child.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                child.wait(patience_s)
    finally:
        child.kill()
        for pipe in filter(None, (child.stdin, child.stdout)):
            with suppress(OSError):
                pipe.close()
        child.wait()
    return child.returncode


@contextmanager
def ending(child: Child, patience_s: float = 0.0) -> Iterator[Child]:
    """Yield the child, and `end` it with the `with` block."""
    try:
        yield child
    finally:
        end(child, patience_s)
