"""A driver behind the safety rules. This knows nothing of sockets."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from hwif.arrays import Complex
from hwif.checks import check_beams, check_block_bytes, check_frame
from hwif.errors import FrontEndError, RefusedError
from hwif.frontend import FrontEnd, TruthSource
from hwif.records import Beams, Block, Capabilities, Clock, Frame, Truth
from hwif.transport.watchdog import STALL_S
from hwif.transport.wire import REPLY

CLIPPING_S = 1.0

log = logging.getLogger("hwif.transport.server")


class Guard:
    """Checks requests, and stops the driver when it fails or clips. Raises only the contract's errors."""

    def __init__(self, driver: FrontEnd, max_power_w: float | None) -> None:
        if max_power_w is not None and not max_power_w > 0:
            raise ValueError(f"max_power_w is {max_power_w}. Give a power above 0 W.")
        self._driver = driver
        self._truth = driver if isinstance(driver, TruthSource) else None
        self._max_power_w = max_power_w
        self._tx_on = False
        self._suspended = False
        """Whether TX is off only because the controller has stalled."""
        self._clipped_blocks = 0
        self._last_clipped: int | None = None
        self.declared: Capabilities
        """The capabilities as last fetched."""
        self.frame = Frame()
        self.clock: Clock | None = None
        """None while stopped."""
        self.ending: FrontEndError | EOFError | None = None
        """Why the stream gives no more blocks, unless it was asked to stop."""

    @property
    def radiating(self) -> bool:
        return self._tx_on and self.declared.radiates

    def capabilities(self) -> Capabilities:
        with self._driving():
            declared = self._driver.capabilities()
            if self._max_power_w is not None and self._max_power_w < declared.max_power_w:
                declared = replace(declared, max_power_w=self._max_power_w)
        self.declared = declared
        return declared

    def start(self, frame: Frame, clock: Clock) -> int:
        check_frame(self.capabilities(), frame, clock)
        check_block_bytes(self.declared, frame, REPLY.array_bytes)
        if self.clock is not None:
            self.stop("the controller started again")
        with self._driving():
            first = self._driver.start(frame, clock)
        self.frame, self.clock, self.ending = frame, clock, None
        self._clipped_blocks, self._last_clipped = 0, None
        self.capabilities()
        return first

    def set_beams(self, beams: Beams, at_block: int) -> int:
        check_beams(self.declared, self.frame, beams)
        with self._driving():
            return self._driver.set_beams(beams, at_block)

    def set_tx(self, on: bool, cause: str = "the controller asked for it") -> None:
        # Nothing watches for clipping once the stream has ended, so TX stays off.
        on = on and self.ending is None
        self._suspended = False
        with self._driving():
            self._driver.set_tx(on)
        self._note_tx(on, cause)

    def suspend(self) -> None:
        """Switch TX off until `resume`. The stream goes on."""
        if self._tx_on:
            try:
                self.set_tx(False, f"the controller made no progress for {STALL_S:g} s")
                self._suspended = True
            except RefusedError as error:
                self.halt(error)
                log.warning("The driver refused to switch TX off, so it was stopped. %s", error)
            except (FrontEndError, EOFError):
                # The stream has ended, and the controller's next read says why.
                pass

    def resume(self) -> None:
        if self._suspended:
            self.set_tx(True, "the controller went on")

    def read(self, max_blocks: int) -> list[tuple[Block, Truth | None]]:
        """The blocks that are ready, each with its truth."""
        with self._driving():
            blocks = self._driver.read(max_blocks, 0.0)
            truth = _by_sequence(self._truth.read_truth()) if blocks and self._truth else {}
            self._check_shapes(blocks)
            self._watch_clipping(blocks)
            return [(block, truth.get(block.sequence)) for block in blocks]

    def si_estimate(self) -> Complex | None:
        with self._driving():
            return self._driver.si_estimate()

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        with self._driving():
            self._driver.control(name, arguments)
        self.capabilities()

    def stop(self, cause: str = "the controller stopped") -> None:
        with self._driving():
            self._driver.stop()
        self.clock, self._suspended = None, False
        self._note_tx(False, cause)

    def halt(self, reason: FrontEndError) -> None:
        """Get TX off by both means that a driver has, whatever state it is in."""
        was_streaming = self.clock is not None
        self.clock, self._tx_on, self._suspended, self.ending = None, False, False, reason
        if was_streaming:
            try:
                self._driver.set_tx(False)
            except Exception as error:
                log.debug("The driver did not switch TX off: %s", error)
        try:
            self._driver.stop()
        except Exception as error:
            log.error("The driver failed to stop, so TX may still be on. Switch it off by hand. (%s)", error)

    def close(self) -> None:
        self._driver.close()

    def _note_tx(self, on: bool, cause: str) -> None:
        """Like every line of the log, it follows the switching, which a slow handler must not delay."""
        changed, self._tx_on = on != self._tx_on, on
        if changed:
            log.info("TX %s: %s.", "on" if on else "off", cause)

    @contextmanager
    def _driving(self) -> Iterator[None]:
        try:
            yield
        except RefusedError:
            raise
        except EOFError as error:
            if self.ending is None:
                self.ending = error
                if self._tx_on:
                    self.set_tx(False, "the stream ended")
            raise
        except FrontEndError as error:
            self.halt(error)
            log.warning("TX is off. %s", error)
            raise
        except Exception as error:
            failure = FrontEndError(
                f"The driver failed with {type(error).__name__}: {error}. TX is off. See the server's log."
            )
            self.halt(failure)
            log.exception("The driver failed. TX is off.")
            raise failure from error
        except BaseException:
            self.halt(FrontEndError("The server was interrupted."))
            raise

    def _check_shapes(self, blocks: list[Block]) -> None:
        symbols = (self.frame.symbols, *self.frame.tone_axis)
        wanted = (self.declared.rx.chains, *symbols), symbols
        for block in blocks:
            if (shapes := (np.shape(block.samples), np.shape(block.symbols))) != wanted:
                raise FrontEndError(
                    f"The driver's samples and symbols have the shapes {shapes}, not {wanted}. "
                    "Correct the driver."
                )

    def _watch_clipping(self, blocks: list[Block]) -> None:
        if not (self._tx_on and self.declared.steerable):
            self._clipped_blocks, self._last_clipped = 0, None
            return
        for block in blocks:
            if not block.clipped:
                # One clean block in a run of clipped ones does not start the count again.
                self._clipped_blocks, self._last_clipped = max(self._clipped_blocks - 1, 0), None
                continue
            self._clipped_blocks += (
                1 if self._last_clipped is None else max(block.sequence - self._last_clipped, 1)
            )
            self._last_clipped = block.sequence
            if self._clipped_blocks >= CLIPPING_S * self.frame.blocks_per_s:
                reason = FrontEndError(
                    f"The receiver clipped for {CLIPPING_S:g} s, so TX is off and the stream has stopped. "
                    "Lower the power or the SI limit, then start again."
                )
                self.halt(reason)
                log.warning("%s", reason)
                return


def _by_sequence(rows: object) -> dict[int, Truth]:
    if not isinstance(rows, list | tuple) or not all(
        isinstance(row, Truth) and isinstance(row.values, Mapping) for row in rows
    ):
        raise FrontEndError(
            "The driver's truth is not a list of hwif.Truth, each with a map of values. Correct the driver."
        )
    return {row.sequence: row for row in rows}
