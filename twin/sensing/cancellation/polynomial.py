"""An adaptive memory-polynomial canceller."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from hwif.arrays import Complex


class Term(NamedTuple):
    """x^power · conj(x)^conjugate_power, `delay` samples ago. Both powers 0 is a DC offset."""

    power: int
    conjugate_power: int
    delay: int = 0


DC = Term(0, 0)
"""The term for a constant offset."""


def polynomial(order: int, taps: int) -> list[Term]:
    """Every odd-order term up to `order` that an IQ modulator and an amplifier make, at each delay."""
    return [
        Term(power, degree - power, delay)
        for degree in range(1, order + 1, 2)
        for power in range(degree, -1, -1)
        for delay in range(taps)
    ]


def expand(terms: Sequence[Term], sent: Complex) -> Complex:
    """(..., sample, term) from (..., sample). Samples before the first are taken as zero."""
    shapes = {term[:2]: sent**term.power * sent.conj() ** term.conjugate_power for term in terms}
    features = np.zeros((*sent.shape, len(terms)), complex)
    for column, term in enumerate(terms):
        features[..., term.delay :, column] = shapes[term[:2]][..., : sent.shape[-1] - term.delay]
    return features


class Canceller:
    """Block-recursive least squares. Each call of `learn` multiplies the past's weight by `forgetting`."""

    def __init__(self, terms: Sequence[Term], forgetting: float = 1.0, ridge: float = 0.0) -> None:
        self.terms = list(terms)
        self.coefficients: Complex = np.zeros(len(self.terms), complex)
        self._forgetting, self._ridge = forgetting, ridge
        self._gram = np.zeros((len(self.terms),) * 2, complex)
        self._moment = np.zeros(len(self.terms), complex)

    @classmethod
    def select(cls, sent: Complex, heard: Complex, candidates: Sequence[Term], most: int) -> Self:
        """A trained canceller of the `most` terms that help most, chosen greedily."""
        features = expand(candidates, sent)[max(term.delay for term in candidates) :]
        joined = np.c_[features, heard[len(heard) - len(features) :]]
        gram = joined.conj().T @ joined
        floor, chosen = 1e-10 * gram.diagonal()[:-1].real, []
        for _ in range(min(most, len(candidates))):
            left = gram.diagonal()[:-1].real
            gains = np.where(left > floor, np.abs(gram[:-1, -1]) ** 2 / np.maximum(left, floor), 0)
            if gains.max() == 0:
                break
            chosen.append(best := int(gains.argmax()))
            gram = gram - np.outer(gram[:, best], gram[best]) / gram[best, best]
        canceller = cls([candidates[index] for index in sorted(chosen)])
        canceller.learn(sent, heard)
        return canceller

    def learn(self, sent: Complex, heard: Complex) -> None:
        warm_up = max(term.delay for term in self.terms)
        self.absorb(expand(self.terms, sent)[warm_up:], heard[warm_up:])

    def absorb(self, features: Complex, heard: Complex) -> None:
        """Learn from features (sample, term) that the caller has expanded and filtered."""
        self._gram = self._forgetting * self._gram + features.conj().T @ features
        self._moment = self._forgetting * self._moment + features.conj().T @ heard
        loading = 1e-12 * self._gram.diagonal().real + self._ridge + 1e-300
        self.coefficients = np.linalg.solve(self._gram + np.diag(loading), self._moment)

    def predict(self, sent: Complex) -> Complex:
        return expand(self.terms, sent) @ self.coefficients

    def cancel(self, sent: Complex, heard: Complex) -> Complex:
        return heard - self.predict(sent)
