"""A small driver whose every sample can be foretold, and a way to serve it."""

import contextlib
import dataclasses
import threading
import time

import numpy as np

import hwif

FRAME = hwif.Frame(symbols=20, slots=2, dwell=5, blocks_per_s=100.0)
ANY_PORT = "tcp://127.0.0.1:*"


def capabilities(**changes):
    positions_m = np.arange(24.0).reshape(8, 3) * [1e-3, 0, 1e-3]
    tx = hwif.Panel(positions_m, 2, "fcps")
    rx = hwif.Panel(
        positions_m + np.array([1, 0, 1]), 2, "pcm", feed=np.exp(0.1j * np.arange(8)), phase_bits=3
    )
    fixed = {"clocks": ("lockstep", "realtime"), "radiates": False, "controls": ("note",)}
    return hwif.Capabilities("fake", 1.2e11, 1.5e5, tx, rx, 1.0, 1e-12, **fixed | changes)


def beams(power_w=0.5, id=0):
    rx = capabilities().rx.gains(np.zeros((2, 8, 1)))
    precoder = np.full((2, 2), np.sqrt(power_w / 32), complex)
    return hwif.Beams(np.ones((2, 8, 2), complex), precoder, rx, id, f"table {id}")


def samples(sequence, symbols=FRAME.symbols):
    return (np.arange(2 * symbols).reshape(2, symbols) + 1j * sequence).astype(np.complex64)


class Fake(hwif.FrontEnd):
    """Checks nothing itself, so every refusal is the server's."""

    def __init__(self, **changes):
        self.declared = capabilities(**changes)
        self.clock, self.tx_on, self.closed = None, False, False
        self.sequence, self.reads, self.length = 0, 0, None
        self.error, self.si, self.delay_s = None, None, 0.0
        self.clips = lambda sequence: False
        self.notes, self.tables, self.last = [], [], []

    def capabilities(self):
        return self.declared

    def start(self, frame, clock):
        time.sleep(self.delay_s)
        self.frame, self.clock, self.began = frame, clock, time.monotonic()
        self.sequence, self.tables, self.tx_on = 0, [], False
        return 0

    def set_beams(self, beams, at_block=0):
        at_block = max(at_block, self.sequence)
        self.tables = [row for row in self.tables if row[0] < at_block] + [(at_block, beams)]
        return at_block

    def set_tx(self, on):
        self.tx_on = on

    def read(self, max_blocks, timeout_s):
        self.reads += 1
        if self.error is not None:
            raise self.error
        if self.clock is None:
            raise hwif.RefusedError("The fake is stopped.")
        if self.sequence == self.length:
            raise EOFError("The fake has ended.")
        end = self.sequence + max_blocks
        if self.clock == "realtime":
            end = min(end, int((time.monotonic() - self.began) * self.frame.blocks_per_s))
        self.last = range(self.sequence, min(end, self.length or end))
        self.sequence = self.last.stop
        return [self.block(sequence) for sequence in self.last]

    def block(self, sequence):
        table = next((table for at, table in reversed(self.tables) if at <= sequence), None)
        ue = hwif.UeReport(np.array([0.0, 3.0, sequence]), 0.01, np.full(8, 1j * sequence))
        return hwif.Block(
            sequence,
            (sequence + 0.5) / self.frame.blocks_per_s,
            samples(sequence, self.frame.symbols),
            np.full(self.frame.symbols, self.tx_on, np.complex64),
            table,
            ue if sequence % 3 else None,
            self.clips(sequence),
        )

    def read_truth(self):
        return [hwif.Truth(n, {"ue_m": np.full(3, n / 2), "rate_bps_hz": np.array(n / 4)}) for n in self.last]

    def si_estimate(self):
        time.sleep(self.delay_s)
        return self.si

    def control(self, name, arguments):
        if name == "restart":
            self.stop()
        elif name == "note":
            self.notes.append(arguments)
        else:
            super().control(name, arguments)

    def stop(self):
        self.clock, self.tx_on = None, False

    def close(self):
        self.stop()
        self.closed = True


@contextlib.contextmanager
def served(driver, endpoint=ANY_PORT, **options):
    with hwif.Server(driver, endpoint, **options) as server:
        thread = threading.Thread(target=server.serve)
        thread.start()
        try:
            yield server
        finally:
            server.close()
            thread.join()


def until(condition, deadline_s=20.0):
    deadline = time.monotonic() + deadline_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)
    return result


def same(one, other):
    """Equal in value and in type, all the way down."""
    if type(one) is not type(other):
        return False
    if dataclasses.is_dataclass(one):
        return same(vars(one), vars(other))
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(same(one[key], other[key]) for key in one)
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, np.ndarray):
        return (one.dtype, one.shape, one.tobytes()) == (other.dtype, other.shape, other.tobytes())
    return one == other
