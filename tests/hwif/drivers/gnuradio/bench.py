"""A bench without hardware: a beam controller on a real SCPI socket, and the twin's air behind an SDR."""

import socket
import socketserver
import threading
import time
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import zmq

from hwif import Beams
from twin.node import ImpairmentsSection
from twin.node.air import Air
from twin.node.modulation import gaussian

EXAMPLES = Path(__file__).resolve().parents[4] / "resources" / "gnuradio"


def example(name="bench"):
    settings = tomllib.loads((EXAMPLES / f"{name}.toml").read_text())
    del settings["format"]
    return settings


def free_endpoint():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


class _Session(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        self.server.connections.append(self.connection)
        with suppress(OSError):
            for line in self.rfile:
                if (answer := self.server.obey(line.decode().strip())) is not None:
                    self.wfile.write(f"{answer}\n".encode())


class BeamController(socketserver.ThreadingTCPServer):
    """Speaks the example's commands. It has a table in force and one more."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Session)
        self.lock, self.awake = threading.Lock(), threading.Event()
        self.awake.set()
        self.connections, self.heard, self.errors = [], [], []
        self.rf_on, self.frame, self.position, self.lag = False, None, 0, 0
        self.loaded, self.active, self.pending, self.committed = {}, None, False, 0
        self.thread = threading.Thread(target=self.serve_forever, args=(0.01,))
        self.thread.start()

    def obey(self, line):
        self.awake.wait()
        head, _, rest = line.partition(" ")
        with self.lock:
            self.heard.append(line)
            match head:
                case "OUTP":
                    self.rf_on = rest == "ON"
                case "*CLS":
                    self.errors.clear()
                case "SYST:ERR?":
                    return self.errors.pop(0) if self.errors else '+0,"No error"'
                case "SEQ:FRAM":
                    self.frame = [int(part) for part in rest.split(",")]
                case "SEQ:ARM":
                    self.position, self.loaded, self.active, self.pending = 0, {}, None, False
                case "SEQ:POS?":
                    return self.position
                case "TABL:TX" | "TABL:RX" if self.pending:
                    self.errors.append('-221,"The last commit is still waiting"')
                case "TABL:TX" | "TABL:RX":
                    slot, *phases = rest.split(",")
                    self.loaded[head[-2:], int(slot)] = np.radians(np.array(phases, float))
                case "TABL:COMM":
                    self.committed, self.pending = max(int(rest), self.position) + self.lag, True
                case "TABL:COMM?":
                    return self.committed
                case _:
                    self.errors.append('-113,"Undefined header"')
        return None

    def play(self):
        """Count one period, and return its first sample's index, its table and whether RF is on."""
        with self.lock:
            start, self.position = self.position, self.position + self.frame[2]
            active = self.loaded if self.pending and self.committed <= start else self.active
            if self.pending and self.committed < self.position:
                self.active, self.loaded, self.pending = self.loaded, {}, False
            return start, active, self.rf_on

    def hang_up(self):
        for connection in self.connections:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.shutdown()
        self.awake.set()
        self.hang_up()
        self.server_close()
        self.thread.join()


class Bench:
    """It knows only the samples and the SCPI commands that reach it. Its clock is the count of samples.

    That clock runs no faster than `speed` times the wall's and, once `permit` is a semaphore, takes one
    permit for each block.
    """

    example, step = "bench", 1

    def __init__(self, node, scene, impairments=None, *, delay=731, speed=1.0, seed=0, loop_gain=1.0):
        self.node, self.speed, self.symbols, self.permit = node, speed, 200, None
        self.air = Air(node, scene, impairments or ImpairmentsSection(), seed)
        self.controller = BeamController()
        self.tx_scale = np.sqrt([1.0, 1.25]) * np.exp(1j * np.radians([20, -75]))
        self.rx_scale = np.sqrt([1e-4, 2e-4]) * np.exp(-1j * np.radians([130, 45]))
        self.loop_gain = loop_gain
        """What the settings do not know of the chains' gains."""
        self.faults = []
        """Each takes one period's received samples (sample, chain) and returns others."""
        self.peak_power_w, self.error = 0.0, None
        self._rng = np.random.default_rng(seed)
        self._line = self.noise(delay)
        self._context = zmq.Context()
        self._in, self._out = self._context.socket(zmq.PULL), self._context.socket(zmq.PUSH)
        self._out.sndtimeo = 100
        self._out.bind("tcp://127.0.0.1:*")
        self.endpoints = free_endpoint(), self._out.last_endpoint.decode()
        self._in.connect(self.endpoints[0])
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def settings(self, endpoints=None, **changes):
        """The example's, fitted to this bench. A change that is a dict goes into that table."""
        settings = example(self.example)
        for side, scale, sign in (("tx", self.tx_scale, 1), ("rx", self.rx_scale, -1)):
            settings[side] |= {
                "elements_per_chain": self.node.elements_per_chain,
                "full_scale_dbm": (20 * np.log10(np.abs(scale)) + 30).tolist(),
                "phase_deg": (sign * np.angle(scale, deg=True)).tolist(),
            }
        tx_endpoint, rx_endpoint = endpoints or self.endpoints
        settings["samples"] |= {"tx_endpoint": tx_endpoint, "rx_endpoint": rx_endpoint, "timeout_s": 30}
        port = self.controller.server_address[1]
        settings["scpi"] |= {"resource": f"TCPIP::127.0.0.1::{port}::SOCKET", "timeout_s": 30}
        for key, value in changes.items():
            settings[key] = settings[key] | value if isinstance(value, dict) else value
        return settings

    def noise(self, count):
        return gaussian(self._rng, count, 2) * np.sqrt(self.air.radio.chain_noise_w)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._ending.set()
        self._thread.join()
        self._context.destroy(linger=0)
        self.controller.close()
        if self.error is not None:
            raise self.error

    def _run(self):
        waiting, due_s = np.zeros((0, 2), np.complex64), 0.0
        try:
            while not self._ending.is_set():
                if self.controller.frame is None or len(waiting) < (period := self.controller.frame[2]):
                    messages = []
                    while self._in.poll(0 if messages else 20):
                        messages.append(np.frombuffer(self._in.recv(), "<c8").reshape(-1, 2))
                    waiting = np.vstack([waiting, *messages])
                    continue
                if self.permit is not None and not self.permit.acquire(timeout=0.02):
                    continue
                time.sleep(max(due_s - time.monotonic(), 0))
                step_s = period / self.step / self.node.bandwidth_hz / self.speed
                due_s = max(due_s, time.monotonic() - step_s / 4) + step_s
                heard, waiting = self._propagate(waiting[:period]), waiting[period:]
                heard = self.faults.pop(0)(heard) if self.faults else heard
                out, self._line = np.split(np.vstack([self._line, heard]), [len(heard)])
                with suppress(zmq.Again):
                    self._out.send(
                        (out * (self.loop_gain / self.rx_scale).astype(out.dtype)).astype("<c8").tobytes()
                    )
        except Exception as error:
            self.error = error

    def _propagate(self, drive):
        (count, dwell, _), heard = self.controller.frame, self.noise(len(drive))
        start, table, rf_on = self.controller.play()
        assert not drive[self.symbols :].any()
        assert np.abs(drive).max() <= 1 + 1e-5
        if not (rf_on and drive.any()):
            return heard
        # The air takes a precoder and symbols, so the chains' samples are split into the two again.
        sent, slots = drive[: self.symbols] * self.tx_scale, np.arange(self.symbols) // dwell % count
        precoder = sent[: count * dwell : dwell]
        symbols = (sent * precoder[slots].conj()).sum(1) / (np.abs(precoder[slots]) ** 2 + 1e-300).sum(1)
        assert np.allclose(sent, precoder[slots] * symbols[:, None], atol=1e-5)
        tx, rx = (
            panel.gains(np.reshape([table[side, slot] for slot in range(count)], (count, panel.elements, -1)))
            for side, panel in (("TX", self.air.radio.tx.panel), ("RX", self.air.radio.rx.panel))
        )
        times_s = (start + np.arange(self.symbols) + 0.5) / self.node.bandwidth_hz
        (got,) = self.air.receive(Beams(tx, precoder, rx), times_s[None], slots, symbols[None], [self._rng])
        self.peak_power_w = max(self.peak_power_w, got.truth["power_w"].max())
        heard[: self.symbols] = got.samples.T
        # Switching spoils the first sample of each dwell.
        heard[: self.symbols : dwell] *= gaussian(self._rng, self.symbols // dwell, 1)
        return heard
