"""One SCPI connection, on which every write and every answer has a deadline."""

import socket
import time
from contextlib import suppress
from typing import Any

import pyvisa

# PyVISA itself would only miss its back end at the first start.
import pyvisa_py  # type: ignore[import-untyped]  # noqa: F401

_MAX_ANSWER_BYTES = 1 << 16


class Connection:
    """PyVISA opens the resource, and we use its socket.

    pyvisa-py's own writes never time out, and nor do its reads while bytes keep coming.
    """

    def __init__(self, resource: str, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        manager = pyvisa.ResourceManager("@py")
        opened: Any = manager.open_resource(resource, open_timeout=max(1, round(1000 * timeout_s)))
        self._resource = opened
        self._socket: socket.socket = opened.visalib.sessions[opened.session].interface
        self._received = b""
        # Without this a query after a write takes 44 ms. Where it fails, so will the first write.
        with suppress(OSError):
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def write(self, command: str) -> None:
        self._socket.settimeout(self._timeout_s)
        try:
            self._socket.sendall(f"{command}\n".encode("ascii"))
        except TimeoutError:
            raise TimeoutError("it has stopped reading commands") from None

    def query(self, command: str) -> str:
        self.write(command)
        deadline = time.monotonic() + self._timeout_s
        while b"\n" not in self._received:
            if len(self._received) > _MAX_ANSWER_BYTES:
                raise ConnectionError("its answer has no end of line")
            if (left_s := deadline - time.monotonic()) <= 0:
                raise TimeoutError("timed out")
            self._socket.settimeout(left_s)
            if not (part := self._socket.recv(_MAX_ANSWER_BYTES)):
                raise ConnectionError("it hung up")
            self._received += part
        answer, _, self._received = self._received.partition(b"\n")
        return answer.decode("ascii", "replace").strip()

    def leave(self, command: str) -> None:
        """Queue `command` if there is room, for an instrument that may wake up later. This never waits."""
        with suppress(OSError):
            self._socket.setblocking(False)
            # The first break ends a command that was cut short.
            self._socket.send(f"\n{command}\n".encode("ascii"))

    def close(self) -> None:
        with suppress(OSError, pyvisa.Error):
            self._resource.close()
