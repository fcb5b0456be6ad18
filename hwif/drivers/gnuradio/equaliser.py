"""Undoes what the SDR's filters and a fractional delay do to a single carrier's symbols.

The beams switch between the two filters, so one filter cannot stand for both. A block is modelled as

    y = g * (c · (f * x)) + offset + noise,

where x is what was sent, f and g are the TX and RX filters, and c is the channel, which holds for a dwell and
is anything while a switch settles. c is fitted to each block by least squares. The result is c times the
symbols plus what the fit leaves, so noise and flaws stay in it, and the filters' stopbands need no inverse.

The filters minimise the residual's energy over the blocks so far, with c projected out: see Golub and
Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems whose variables
separate". Their prior has the tails of a fractional delay.
"""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hwif.arrays import Complex
from hwif.drivers.gnuradio import alignment
from hwif.records import Frame

# The taps on either side of a filter's middle: enough for an interpolator with a passband of 90%.
_REACH = 32
# The fit is dense, and takes too long beyond this.
_MAX_SYMBOLS = 2000
# Neighbours up to this far are tested for interference. Without any, the sum of the eight χ² passes the
# threshold in one block of two million.
_TESTED, _INTERFERENCE_CHI2 = 4, 30.0
# That evidence is gathered over the blocks, and this share of it is kept from one to the next.
_MEMORY = 0.8
# A broken block turns the equaliser on only if filters leave less than this share of its residual.
_BETTER = 0.5
# In deviations of what unrelated samples give. It only spares the effort of learning from those.
_RELATED = 3.0
# A fit holds if it leaves no more than this many noise powers, and this share of the power for other flaws.
_NOISE_LEFT, _SHARE_LEFT = 2.0, 0.02
# A block is learnt from if it adds this share to the energy learnt from so far.
_WORTH_LEARNING = 0.05
# Gauss-Newton stops when a step takes less than this share off the residual.
_MAX_STEPS, _CONVERGED = 25, 0.03
# After this many searches for new filters have failed, they grow rarer by halves.
_EAGER_TRIES = 4
# A filter's gain is the sum of its taps under a flat top about this wide. The far taps would add only noise.
_GAIN_TAPS = 4
_RIDGE = 1e-9

log = logging.getLogger("hwif.gnuradio")


@dataclass(frozen=True, eq=False)
class _Filters:
    taps: Complex
    """(side, tap): f, then g."""
    information: Complex
    """The inverse of the taps' covariance, over both sides."""
    energy: float = 0.0
    """Of the blocks learnt from."""


@dataclass(frozen=True, eq=False)
class _Fit:
    through: Complex
    """(row, symbol). The convolution with g. Both run over the block and `reach` more at either end."""
    sent: Complex
    """(symbol,). f * x, or 1 where the symbol has not settled."""
    basis: Complex
    """(row, unknown). The last unknown is the DC offset."""
    gram: Complex
    channel: Complex
    """(rx_chain, symbol). c."""
    offsets: Complex
    residual: Complex
    """(rx_chain, row)."""
    left_w: float
    """The residual's power for each degree of freedom."""


class Equaliser:
    """It stays out of the way until symbols are seen to interfere with their neighbours."""

    def __init__(self, frame: Frame, settle: int, noise_w: float, idle: int) -> None:
        """`idle` symbols lie between two blocks. Each block's tails may take half of them."""
        self._frame, self._settle, self._noise_w = frame, settle, noise_w
        self.reach = min(_REACH, idle // 2) if frame.symbols <= _MAX_SYMBOLS else 0
        """The symbols that `equalise` needs before and after a block."""
        # The model runs on beyond the block, where the TX filter's tails pass through the beams too.
        places = np.arange(-self.reach, frame.symbols + self.reach)
        self._block, self._slots = slice(self.reach, self.reach + frame.symbols), places // frame.dwell
        self._settled = places % frame.dwell >= settle
        self._follows = (places % frame.dwell > settle) & (places > places[0])
        self._firsts, self._unknown = np.flatnonzero(~self._follows), np.cumsum(~self._follows) - 1
        self._tries = 0
        self._evidence: Complex = np.zeros(2 * _TESTED, complex)
        self._filters: _Filters | None = None

    @property
    def engaged(self) -> bool:
        return self._filters is not None

    def equalise(
        self, spread: Complex, symbols: Complex, precoder: Complex, quiet: bool, whole: bool
    ) -> Complex | None:
        """(rx_chain, symbol) from `spread`, which has `reach` more symbols at either end.

        `whole` says that the block passes as it is. None if no filter is needed, or none explains the block.
        """
        if self.reach < _TESTED:
            return None
        if self._filters is None and (quiet or (whole and not self._interfering(spread, symbols))):
            return None
        spread, lagged = spread.astype(complex), self._lagged(symbols, precoder)
        energy = float(alignment.power_w(spread).sum())
        if (known := self._filters) is not None:
            fit = self._fit(known.taps, spread, lagged)
            if quiet:
                return self._samples(fit, symbols)
            if energy > _WORTH_LEARNING * known.energy:
                known, fit = self._learn(known, fit, spread, lagged, energy)
            if self._holds(fit, symbols, energy):
                self._filters = known
                return self._samples(fit, symbols)
        if not self._related(spread, symbols):
            return None
        self._tries += 1
        # Flaws that no filter explains would otherwise cost a search in every block.
        if self._tries > _EAGER_TRIES and self._tries.bit_count() > 1:
            return None
        prior = self._prior()
        plain = self._fit(prior.taps, spread, lagged)
        fresh, fit = self._learn(prior, plain, spread, lagged, energy)
        # A filter whose middle is not among its largest taps stands for a slip, which the framer must count.
        sizes = np.abs(np.convolve(*fresh.taps))
        if sizes[2 * self.reach] < sizes.max() / 2 or not self._holds(fit, symbols, energy):
            return None
        if self._filters is None and not whole and fit.left_w > plain.left_w * _BETTER:
            return None
        if self._filters is None:
            log.info("The symbols interfere with their neighbours, so the equaliser is on.")
        self._filters, self._tries = fresh, 0
        return self._samples(fit, symbols)

    def _prior(self) -> _Filters:
        lags = np.arange(-self.reach, self.reach + 1)
        precisions = np.tile((np.pi * np.maximum(np.abs(lags), 1)) ** 2, 2)
        return _Filters(np.array([lags == 0] * 2, complex), np.diag(precisions).astype(complex))

    def _interfering(self, spread: Complex, symbols: Complex) -> bool:
        """Whether what each dwell's mean channel leaves is correlated with the neighbouring samples."""
        count, dwell = self._frame.symbols, self._frame.dwell
        # The last row is what a DC offset would leave.
        channel = np.vstack([spread[:, self._block], np.ones(count)]) * symbols.conj()
        channel = channel.reshape(len(channel), -1, dwell)
        channel = channel - channel[..., self._settle :].mean(-1, keepdims=True)
        rows = channel.reshape(len(channel), -1) * symbols * self._settled[self._block]
        offsets = (rows[:-1] @ rows[-1].conj() / np.vdot(rows[-1], rows[-1]))[:, None]
        left, spread = rows[:-1] - offsets * rows[-1], spread - offsets
        near = sliding_window_view(spread, count, axis=1)[:, self.reach - _TESTED : self.reach + _TESTED + 1]
        products = (np.delete(near, _TESTED, axis=1).conj() * left[:, None]).sum(0, complex)
        scores = products.sum(1) / (np.linalg.norm(products, axis=1) + 1e-300)
        self._evidence = _MEMORY * self._evidence + np.sqrt(1 - _MEMORY**2) * scores
        return bool(np.vdot(self._evidence, self._evidence).real > _INTERFERENCE_CHI2)

    def _related(self, spread: Complex, symbols: Complex) -> bool:
        pattern = (alignment.turns(symbols[None]) * self._follows[self._block])[1:]
        for shift in (0, 0.5, -0.5):
            inner = alignment.advanced(spread, shift)[:, self._block]
            steps = (inner[:, 1:] * inner[:, :-1].conj()).sum(0) * pattern.conj()
            if steps.sum().real > _RELATED * np.sqrt((np.abs(steps) ** 2).sum() / 2):
                return True
        return False

    def _lagged(self, symbols: Complex, precoder: Complex) -> Complex:
        """(symbol, tap). Its product with f is what the TX chains carry, along each slot's own precoder."""
        own = precoder[self._slots % len(precoder)]
        padded = np.pad(own * np.pad(symbols, self.reach)[:, None], ((self.reach, self.reach), (0, 0)))
        along = own.conj() / ((np.abs(own) ** 2).sum(1, keepdims=True) + 1e-300)
        windows = sliding_window_view(padded, 2 * self.reach + 1, axis=0)[..., ::-1]
        return np.asarray(np.einsum("nc,nct->nt", along, windows))

    def _fit(self, taps: Complex, spread: Complex, lagged: Complex) -> _Fit:
        count = len(lagged)
        through = sliding_window_view(np.pad(taps[1], count - 1 - self.reach), count)[:, ::-1].copy()
        sent = np.where(self._settled, lagged @ taps[0], 1)
        basis = np.c_[np.add.reduceat(through * sent, self._firsts, axis=1), np.ones(len(through))]
        gram = basis.conj().T @ basis + _RIDGE * np.eye(basis.shape[1])
        unknowns = np.linalg.solve(gram, basis.conj().T @ spread.T).T
        residual = spread - unknowns @ basis.T
        left_w = float(alignment.power_w(residual).sum()) / (len(basis) - basis.shape[1])
        return _Fit(
            through, sent, basis, gram, unknowns[:, self._unknown], unknowns[:, -1:], residual, left_w
        )

    def _learn(
        self, before: _Filters, fit: _Fit, spread: Complex, lagged: Complex, energy: float
    ) -> tuple[_Filters, _Fit]:
        """Gauss-Newton from the filters `before`, which are also the prior."""
        taps, information, width = before.taps, before.information, 2 * self.reach + 1
        for _ in range(_MAX_STEPS):
            by_tx = fit.through @ ((fit.channel * self._settled)[..., None] * lagged)
            between = np.pad(fit.channel * fit.sent, ((0, 0), (self.reach, self.reach)))
            slopes = np.concatenate([by_tx, sliding_window_view(between, width, axis=1)[..., ::-1]], axis=2)
            slopes = slopes - fit.basis @ np.linalg.solve(fit.gram, fit.basis.conj().T @ slopes)
            slopes, noise_w = slopes.reshape(-1, 2 * width), max(fit.left_w, self._noise_w)
            information = before.information + slopes.conj().T @ slopes / noise_w
            pull = slopes.conj().T @ fit.residual.ravel() / noise_w
            pull -= before.information @ (taps - before.taps).ravel()
            step = np.linalg.solve(information, pull).reshape(taps.shape)
            # A filter's gain is the channel's business, and a change of it would pass for a moving echo.
            step -= taps * (np.vecdot(taps, step) / np.vecdot(taps, taps))[:, None]
            taps, left_w = taps + step, fit.left_w
            fit = self._fit(taps, spread, lagged)
            if abs(fit.left_w - left_w) < _CONVERGED * left_w:
                break
        if energy > 2 * before.energy:
            # Unit gain at the carrier, so that one run's calibration serves the next.
            gains = taps @ np.exp(-((np.arange(-self.reach, self.reach + 1) / _GAIN_TAPS) ** 4))
            taps, scales = taps / gains[:, None], np.repeat(gains, width)
            information = scales.conj()[:, None] * information * scales
            fit = self._fit(taps, spread, lagged)
        return _Filters(taps, information, before.energy + energy), fit

    def _samples(self, fit: _Fit, symbols: Complex) -> Complex:
        left = (fit.residual @ fit.through.conj())[:, self._block] + fit.offsets
        return np.asarray((fit.channel[:, self._block] * symbols + left) * self._settled[self._block])

    def _holds(self, fit: _Fit, symbols: Complex, energy: float) -> bool:
        return fit.left_w < _NOISE_LEFT * self._noise_w + _SHARE_LEFT * energy / len(symbols) and (
            alignment.whole(self._samples(fit, symbols), symbols, self._frame, self._settle, self._noise_w)
        )
