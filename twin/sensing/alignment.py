"""The chains' gains in the present lock of the oscillators, measured on the SI.

The controller sounds the SI with one TX chain at a time, in tables that are called pages. What is made of
them here depends on the blocks alone, so a recording gives the same gains again.
"""

import re
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from hwif import Beams, Capabilities, Panel
from hwif.arrays import Complex, Integer
from twin.physics.chains import fit_gains, groups, relative
from twin.physics.link import power
from twin.sensing.calibration import Calibration

_LABEL = re.compile(r"align (\d{1,5})/(\d{1,5})")
# Gains are trusted if their errors' variance is below this. That is 1.8°.
_TRUSTED = 1e-3
# And if the model misses no more than this share of the SI, however many entries there are to average.
_WORST_MISS = 0.1
# The gains are renewed once they have moved by this mean of |change|², which is 0.08°, and by this many times
# what their errors explain. From the last figure on, which is 3°, the change is called a relock.
_MOVED, _SURPRISE, _RELOCK = 2e-6, 10.0, 2.5e-3
# A sweep fails if a relock falls inside it. This many in a row fail for a lasting reason.
_FAILURES = 3
# Sweeps are averaged until noise leaves this variance, by whether the band is wide. Either is 0.5 mm at 3 m:
# a narrow band takes range from the panels' parallax, which magnifies an error of phase.
_PRECISE = {False: 8e-9, True: 1e-7}
_MOST_AVERAGED = 24


class Lock(Enum):
    """UNKNOWN → ALIGNED or ASSUMED → UNKNOWN again at a relock. UNKNOWN → FAILED → any other."""

    UNKNOWN = auto()
    ALIGNED = auto()
    ASSUMED = auto()
    """The SI gave no gains, and those of the calibration or the data sheet have to do."""
    FAILED = auto()


def page_label(page: int, pages: int) -> str:
    return f"align {page + 1}/{pages}"


def page_of(beams: Beams | None) -> tuple[int, int] | None:
    """The page that a table is, from 0, and the count of pages. None for any other table."""
    found = beams and _LABEL.fullmatch(beams.label)
    return (int(found[1]) - 1, int(found[2])) if found and 0 < int(found[1]) <= int(found[2]) else None


@dataclass(frozen=True, eq=False)
class Page:
    """The slots of one table that were lit, each for a precoder of 1."""

    tx_chains: Integer
    """(slot,)."""
    heard: Complex
    """(slot, rx_chain)."""
    expected: Complex
    """The same from the model, with aligned chains."""
    noise: float
    """Its share of `heard`, summed over all the entries."""


class Alignment:
    """Minimises Σ|y - r·t·e|² over the TX gains t and RX gains r, for the SI heard (y) and modelled (e)."""

    def __init__(self, capabilities: Capabilities, calibration: Calibration | None, wide: bool) -> None:
        self._precise = _PRECISE[wide]
        self._tx, self._rx = tx, rx = capabilities.tx, capabilities.rx
        self.tx_gains: Complex = np.ones(tx.chains, complex)
        self.rx_gains: Complex = np.ones(rx.chains, complex)
        self.calibrated = False
        if calibration and calibration.tx_chain_gains is not None and calibration.rx_chain_gains is not None:
            self.tx_gains, self.rx_gains = calibration.tx_chain_gains + 0j, calibration.rx_chain_gains + 0j
            self.calibrated = True
        self.harmless = tx.chains == rx.chains == 1 or (
            not self.calibrated and capabilities.tolerances.chain_variance <= _TRUSTED
        )
        """Whether tracks are right even if the chains cannot be aligned."""
        self.lock = Lock.UNKNOWN
        self.renewals = 0
        """How often the gains have changed."""
        self.relocks = 0
        """How many of those changes were large enough to spoil what was sensed before them."""
        self.sweep: dict[int, Page] = {}
        """The pages so far of a sweep that is under way."""
        self._first: Page | None = None
        """The first page of the sweep that gave the gains."""
        self._mean: list[Page] = []
        """Of the sweeps so far, while they are too noisy."""
        self._variance, self._failures, self._averaged = 0.0, 0, 0

    @property
    def usable(self) -> bool:
        return self.lock in (Lock.ALIGNED, Lock.ASSUMED)

    @property
    def settling(self) -> bool:
        """Whether more sweeps are wanted, to average their noise."""
        return bool(self._mean)

    def hear(self, index: int, pages: int, page: Page) -> None:
        """A first page that is as it was ends its sweep at once."""
        if index == 0:
            self.sweep = {}
            if self.lock is Lock.ALIGNED and not self.settling:
                if not _differ(self._first, page, _MOVED):
                    return
                if pages > 1 and _differ(self._first, page, _RELOCK):
                    self.lock = Lock.UNKNOWN
        elif not self.sweep:
            return
        self.sweep[index] = page
        if all(each in self.sweep for each in range(pages)):
            sweep, self.sweep = [self.sweep[each] for each in range(pages)], {}
            self._conclude(sweep)

    def settle(self) -> None:
        """Make do with the sweeps so far, as a recording must that began in the middle of a run."""
        if sweep := self._mean:
            self._mean = []
            self._conclude(sweep, last=True)

    def _conclude(self, sweep: list[Page], last: bool = False) -> None:
        earlier, self._mean = self._mean, []
        self._averaged = self._averaged * bool(earlier) + len(sweep)
        if len(earlier) == len(sweep) and not any(map(_differ, earlier, sweep, [_RELOCK] * len(sweep))):
            sweep = list(map(_mean, earlier, sweep))
        chains = np.concatenate([page.tx_chains for page in sweep])
        heard = np.concatenate([page.heard for page in sweep])
        expected = np.concatenate([page.expected for page in sweep])
        shape, found = (-1, self._tx.chains, self._rx.chains), None
        if heard.any() and np.array_equal(chains, np.tile(np.arange(shape[1]), len(chains) // shape[1])):
            found = self._fit(heard.reshape(shape), expected.reshape(shape))
        noise = sum(page.noise for page in sweep) / (_energy(heard) + 1e-300)
        if found is None:
            self._fail(sweep[0], faint=_SURPRISE * noise > _TRUSTED)
            return
        moved, relocked = self._change(*found)
        if relocked:
            self.lock = Lock.UNKNOWN
        elif self.lock is Lock.ALIGNED and not moved:
            self._first = sweep[0]
            return
        if (
            noise * sum(shape[1:]) / heard.size > self._precise
            and self._averaged < _MOST_AVERAGED
            and not last
        ):
            self._mean = sweep
            return
        self.relocks += relocked and (self._first is not None or self.calibrated)
        self.renewals += 1
        self.tx_gains, self.rx_gains, self._variance = found
        self.lock, self._first, self._failures = Lock.ALIGNED, sweep[0], 0

    def _fail(self, first: Page, faint: bool) -> None:
        if self.lock is Lock.ALIGNED and not _differ(self._first, first, _RELOCK):
            return
        self._failures += 1
        if self.harmless or (faint and self.calibrated and self._first is None):
            self.lock = Lock.ASSUMED
        else:
            self.lock = Lock.FAILED if self._failures >= _FAILURES else Lock.UNKNOWN

    def _fit(self, heard: Complex, expected: Complex) -> tuple[Complex, Complex, float] | None:
        """Gains that can be trusted and their variance, from the SI as (pattern, tx_chain, rx_chain)."""
        shape = expected
        if (alike := _alike(self._tx) and _alike(self._rx)) and heard[0].size > 1:
            # All the chains had one beam, so they heard one thing, whether or not the model knows it.
            leading = np.linalg.svd(heard.reshape(len(heard), -1), full_matrices=False)[0][:, 0]
            shape = np.broadcast_to(leading[:, None, None], heard.shape)
        tx, rx = fit_gains((heard * shape.conj()).sum(0).T, (np.abs(shape) ** 2).sum(0).T)
        missed = _energy(heard - np.outer(tx, rx) * shape) / _energy(heard)
        unknowns = len(tx) + len(rx) - 1
        spare = heard.size - unknowns - (len(heard) - 1) * (shape is not expected)
        # With nothing to spare any model fits, so only one that was measured counts.
        variance = missed * unknowns / spare if spare > 0 else 0.0 if self.calibrated or alike else np.inf
        if not (variance < _TRUSTED and missed < _WORST_MISS):
            return None
        tx, rx = relative(tx), relative(rx)
        modelled = np.outer(tx, rx) * expected
        common = np.vdot(modelled, heard) / (_energy(modelled) + 1e-300)
        # A model that does not hold says nothing of the gain that all the chains share.
        if _energy(heard - common * modelled) > _WORST_MISS * _energy(heard):
            return tx, rx, variance
        # Nothing tells which side that gain is on, so each takes half.
        return tx * abs(common) ** 0.5, rx * common / abs(common) ** 0.5, variance

    def _change(self, tx: Complex, rx: Complex, variance: float) -> tuple[bool, bool]:
        """Whether new gains differ from those in use by more than their errors, and whether by a relock."""
        ratios = np.outer(tx / self.tx_gains, rx / self.rx_gains)
        apart = float(np.var(ratios)) - _SURPRISE * (variance + self._variance)
        # What all the chains share moves no track, and the room's echoes disturb it the most.
        shared = self._first is not None and abs(ratios.mean() - 1) ** 2 > _WORST_MISS
        return apart > _MOVED, bool(apart > _RELOCK or shared)


def _differ(one: Page | None, other: Page, share: float) -> bool:
    """Whether by more than that share of their power, and their noise."""
    if one is None or one.heard.shape != other.heard.shape:
        return True
    allowed = share * _energy(one.heard) + _SURPRISE * (one.noise + other.noise)
    return _energy(other.heard - one.heard) > allowed


def _mean(one: Page, other: Page) -> Page:
    share = one.noise / (one.noise + other.noise)
    return replace(one, heard=one.heard + share * (other.heard - one.heard), noise=share * other.noise)


def _alike(panel: Panel) -> bool:
    """Whether all of a panel's chains can be given the same beam."""
    return panel.chains == 1 or (groups(panel) == 1 and panel.codebook is None)


def _energy(values: Complex) -> float:
    return float(power(values.ravel()))
