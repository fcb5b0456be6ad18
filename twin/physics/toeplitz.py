"""Products with a matrix of Toeplitz blocks, by FFT.

In free space, the coupling between two evenly spaced columns depends only on the difference of the
elements' heights. That holds for columns of any length, whereas the rank grows with its square.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import fft

from hwif.arrays import Complex

# With shorter columns, or more of them, the transforms save nothing.
_SHORTEST, _MOST_COLUMNS = 64, 32
# The elements' places are rounded, which leaves their phases this far from even.
_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class BlockToeplitz:
    """A matrix in that form."""

    spectra: Complex
    """(frequency, row of blocks, column of blocks). Of each block as a circulant of twice its size."""

    @classmethod
    def of(cls, matrix: Complex) -> Self | None:
        """None unless the matrix is made of square Toeplitz blocks."""
        rows, columns = matrix.shape
        probe = np.exp(1j * np.arange(columns) ** 2)
        wanted = matrix @ probe
        for count in range(1, _MOST_COLUMNS + 1):
            size, rest = divmod(columns, count)
            if rest or size < _SHORTEST or rows % size:
                continue
            blocks = matrix.reshape(-1, size, count, size)
            first_row = blocks[:, 0, :, :0:-1].transpose(2, 0, 1)
            taps = np.concatenate([blocks[..., 0].swapaxes(0, 1), 0 * first_row[:1], first_row])
            found = cls(fft.fft(taps, axis=0))
            if np.linalg.norm(found.forward(probe) - wanted) <= _TOLERANCE * np.linalg.norm(wanted):
                return found
        return None

    def forward(self, rows: Complex) -> Complex:
        """H f for each row f."""
        return _convolved(rows, self.spectra.swapaxes(1, 2))

    def backward(self, rows: Complex) -> Complex:
        """wᵀ H for each row w. Transposing a circulant reverses its frequencies."""
        return _convolved(rows, self.spectra[-np.arange(len(self.spectra))])


def _convolved(rows: Complex, spectra: Complex) -> Complex:
    size, count = len(spectra) // 2, spectra.shape[1]
    transformed = fft.fft(rows.reshape(-1, count, size), 2 * size).transpose(2, 0, 1)
    products = fft.ifft((np.ascontiguousarray(transformed) @ spectra).transpose(1, 2, 0))[..., :size]
    return np.asarray(products.reshape(*rows.shape[:-1], -1))
