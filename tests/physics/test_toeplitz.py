"""The FFT's products with H_SI, against the plain ones."""

import numpy as np
import pytest

from twin.node import NodeSection
from twin.physics.coupling import Coupling
from twin.physics.toeplitz import BlockToeplitz


def noise(*shape):
    return np.random.default_rng(0).standard_normal((*shape, 2)).view(complex)[..., 0]


@pytest.mark.parametrize(("tx_chains", "rx_chains"), [(1, 1), (2, 3), (4, 1)])
def test_free_space_between_even_columns_is_block_toeplitz(tx_chains, rx_chains):
    matrix = NodeSection(tx_chains=tx_chains, rx_chains=rx_chains, elements_per_chain=70).radio().si_channel()
    operator, sent, heard = BlockToeplitz.of(matrix), noise(2, 3, matrix.shape[1]), noise(5, len(matrix))
    assert operator.spectra.shape == (140, rx_chains, tx_chains)
    assert np.abs(operator.forward(sent) - sent @ matrix.T).max() < 1e-12
    assert np.abs(operator.backward(heard) - heard @ matrix).max() < 1e-12


def test_one_wrong_element_spoils_the_form():
    matrix = NodeSection(elements_per_chain=70).radio().si_channel()
    matrix[:, 100] *= 1.0001
    assert BlockToeplitz.of(matrix) is None


@pytest.mark.parametrize("error", [0, 0.1])
def test_a_large_coupling_gives_the_same_products_in_either_form(error):
    matrix = NodeSection(elements_per_chain=384).radio().si_channel() * (1 + error * noise(768))
    coupling, rows = Coupling(matrix), noise(4, 768)
    assert (coupling.factors.toeplitz is None) == bool(error)
    assert np.abs(coupling.exactly(rows) - rows @ matrix.T).max() < 1e-12
    assert np.abs(coupling.forward(rows) - rows @ matrix.T).max() < 1e-7
    assert np.abs(coupling.backward(rows) - rows @ matrix).max() < 1e-7
