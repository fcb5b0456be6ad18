"""The transmitter as a station sees it: what was asked of it, and what its front end reports."""

import math

import numpy as np

from hwif import Beams, Block
from twin.control import Controller
from twin.control.records import State
from twin.errors import InputError
from twin.station.output import one_line
from twin.station.power_cap import highest_power_dbm
from twin.station.protocol import CONFIRMED_S, HARMLESS
from twin.station.records import TxState
from twin.station.source import Source


class Interlock:
    """Keeps a front end that radiates off until it is armed. One lasts for as long as its station runs."""

    def __init__(self) -> None:
        self.wanted = True
        """The operator's choice, which outlasts the source. A live front end's failure clears it."""
        self._attended = False
        """Whether a window has had charge of TX. From then on, a lost link disarms."""
        self._holding = False
        """Whether TX is kept off until it is known what answers at the other end."""

    def adopt(self, source: Source, controller: Controller) -> None:
        self._source, self._controller = source, controller
        self._attended |= source.needs_arming
        self._holding = source.needs_arming
        if self._holding:
            controller.tx_on = False
        elif source.endpoint and not self.wanted:
            # Opening something else must never switch a transmitter on.
            controller.set_tx(False)

    def before_step(self) -> None:
        """A step restores a lost link, and with it TX, so that must be off beforehand."""
        controller = self._controller
        if self._attended and self._source.kind == "remote" and controller.link_error:
            self._holding, controller.tx_on = True, False
            self.wanted = self.wanted and not self._radiates

    def after_step(self) -> str:
        """Returns any line for the event log."""
        if not self._holding or self._controller.state == State.LINK_DOWN:
            return ""
        self._holding = False
        if self._radiates:
            self.wanted = False
            return f"TX stays off until it is armed. TX on would make {self.terms}."
        if self.wanted:
            self._controller.set_tx(True)
        return ""

    def set_tx(self, on: bool, seen: str) -> None:
        """`seen` are the `terms` that the operator agreed to. Raises `InputError`."""
        if on and self._holding and (self._radiates or self._controller.capabilities is None):
            raise InputError("TX cannot be armed while the link is down. Arm it once the front end answers.")
        if on and seen and seen != (self.terms or HARMLESS):
            raise InputError("The front end or its power has just changed. Look, and switch TX on again.")
        self._attended |= bool(seen)
        self.wanted = on
        self._controller.set_tx(on)

    @property
    def terms(self) -> str:
        """What switching TX on would do. Empty unless a front end that radiates is connected."""
        controller = self._controller
        if not (controller.capabilities and self._radiates) or controller.state == State.LINK_DOWN:
            return ""
        now_dbm, most_dbm = controller.settings.design.max_power_dbm, highest_power_dbm(controller.settings)
        later = f", and up to {most_dbm:g} dBm by the scenario's events" if most_dbm > now_dbm else ""
        name = one_line(controller.capabilities.name)
        return f"{name} at {self._source.endpoint} radiate up to {now_dbm:g} dBm{later}"

    @property
    def _radiates(self) -> bool:
        return bool(self._controller.capabilities and self._controller.capabilities.radiates)


class TxMonitor:
    """What the newest block says of TX, for as long as that is recent. No command has a say in it."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._block: Block | None = None
        self._until_s = -math.inf
        self._measured: tuple[Beams | None, float] = (None, math.nan)

    def observe(self, block: Block, now_s: float) -> None:
        assert self._controller.frame
        self._block, self._until_s = block, now_s + CONFIRMED_S + 1 / self._controller.frame.blocks_per_s

    def forget(self) -> None:
        self._block = None

    def report(self, now_s: float) -> tuple[TxState, float]:
        """The state, and the power in watts that the strongest slot radiates."""
        block, capabilities = self._block, self._controller.capabilities
        if block is None or capabilities is None or now_s > self._until_s:
            return "not confirmed", math.nan
        if not block.symbols.any():
            return "off", 0.0
        if (beams := block.beams) is not self._measured[0]:
            power_w = math.nan
            if beams is not None:
                power_w = float(
                    (np.abs(capabilities.tx.radiate(beams.tx, beams.precoder)) ** 2).sum(-1).max()
                )
            self._measured = beams, power_w
        return "on", self._measured[1]
