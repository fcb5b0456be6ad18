"""The ZeroMQ sockets to the flowgraph. A message is whole vectors of little-endian complex64, untagged."""

import time

import numpy as np
import zmq

from hwif.arrays import Complex
from hwif.drivers.gnuradio.settings import Samples
from hwif.errors import FrontEndError
from hwif.transport.endpoint import Endpoint, Socket

_SAMPLE = np.dtype("<c8")
_MAX_MESSAGE_BYTES = 1 << 26
_MESSAGES_A_READ = 64
_FLUSH_S = 0.05


class Link:
    def __init__(self, settings: Samples, rx_chains: int) -> None:
        self._settings, self._rx_chains = settings, rx_chains
        self._context: zmq.Context[Socket] = zmq.Context()
        try:
            self._tx = self._attach(zmq.PUSH, settings.tx_endpoint)
            self._rx = self._attach(zmq.PULL, settings.rx_endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise FrontEndError(
                f"The sockets to the flowgraph cannot be opened: {error}. samples.tx_endpoint must be a free "
                "port of this machine, so stop any other driver that holds it."
            ) from None

    def _attach(self, kind: int, text: str) -> Socket:
        endpoint = Endpoint.parse(text, bind=False)
        socket = self._context.socket(kind)
        socket.linger, socket.maxmsgsize = 0, _MAX_MESSAGE_BYTES
        socket.ipv6 = endpoint.host.startswith("[")
        socket.sndtimeo = round(1000 * self._settings.timeout_s)
        # GNU Radio's sources connect, and its sinks bind.
        (socket.bind if kind == zmq.PUSH else socket.connect)(str(endpoint))
        return socket

    def open(self) -> None:
        """Wait for the flowgraph, and throw away what it had received before now."""
        if not self._tx.poll(round(1000 * self._settings.timeout_s), zmq.POLLOUT):
            raise self._absent()
        until = time.monotonic() + _FLUSH_S
        while time.monotonic() < until:
            self.receive(0.005)

    def send(self, samples: Complex) -> None:
        """samples: (sample, tx_chain)."""
        try:
            self._tx.send(np.asarray(samples, _SAMPLE).tobytes())
        except zmq.Again:
            raise self._absent() from None

    def receive(self, wait_s: float) -> Complex:
        """(sample, rx_chain), maybe none."""
        messages: list[bytes] = []
        while len(messages) < _MESSAGES_A_READ and self._rx.poll(0 if messages else round(1000 * wait_s)):
            messages.append(self._rx.recv())
            if len(messages[-1]) % (self._rx_chains * _SAMPLE.itemsize):
                raise FrontEndError(
                    f"The flowgraph sent {len(messages[-1])} bytes, which is not whole samples of "
                    f"{self._rx_chains} chains. Give its PUSH sink that vector length, and no tags."
                )
        return np.frombuffer(b"".join(messages), _SAMPLE).reshape(-1, self._rx_chains)

    def close(self) -> None:
        self._context.destroy(linger=0)

    def _absent(self) -> FrontEndError:
        return FrontEndError(
            f"No flowgraph takes samples at {self._settings.tx_endpoint}. "
            "Start it, or correct samples.tx_endpoint."
        )
