"""The paper's semidefinite relaxations, for the covariances F_TX and F_RX averaged over the slots.

Each is posed as a `Step`, which does not depend on who solves it. Every covariance is scaled to unit trace
or unit diagonal, and the SI limit to one. Every tone has the same covariance, so a band only adds rows.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hwif.arrays import Complex, Real
from twin.design.formulation.model import Model
from twin.physics.link import power

# The echo's mean is t₀r₀ and its derivatives t₀r_d + t_d·r₀, from each panel's envelope t and r.
_PRODUCT = np.zeros((4, 4, 4))
_PRODUCT[range(4), 0, range(4)] = _PRODUCT[range(4), range(4), 0] = 1
# One target on one tone never needs more. Solving costs the sixth power of the width.
MAX_WIDTH = 16
# Of the SI limit, or of a unit row: a direction this weak cannot change the optimum.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Step:
    """One panel's subproblem. Its unknown is X = E[x xᴴ] for each block, and rows act on x."""

    sensing: Complex
    """(block, point, node, 4, n)."""
    leakage: Complex
    """(block, row, n). Their mean powers sum to at most one."""
    other: Complex
    """(point, node, 4, 4). The other panel's `moments`, times the Fisher matrix's constant."""
    downlink: Complex | None = None
    """(node, n), of unit norm in all. Their mean powers sum to the gain. Only the TX step has one."""
    unit_diagonal: bool = False
    """Else X has at most unit trace."""

    def information(self) -> tuple[Complex, Real]:
        """A well-scaled Fisher matrix: F = Re(map · moments), with PEB² = Tr(Wᵀ F⁻¹ W).

        Returns the map (point, 5, 5, node, 4, 4) and W (point, 5, 3). An isotropic X gives F a scale of one.
        """
        gram_map = np.einsum("aik,bjl,pnkl->pabnij", _PRODUCT, _PRODUCT, self.other)
        gram = np.einsum("pabnij,pnij->pab", gram_map, moments(self.sensing).sum(0))
        absorbed = gram[:, 1:, :1] / gram[:, :1, :1]
        values, vectors = np.linalg.eigh((gram[:, 1:, 1:] - absorbed @ gram[:, :1, 1:]).real)
        values = np.maximum(values, 1e-14 * values[:, -1:])
        whitener = vectors.swapaxes(1, 2) / np.sqrt(values)[..., None]
        rows = np.zeros((len(gram), 5, 4), complex)
        rows[:, :3, :1], rows[:, :3, 1:] = -whitener @ absorbed, whitener
        rows[:, 3:, 0] = np.array([1, 1j]) / np.sqrt(gram[:, 0, :1].real)
        weights = np.concatenate([whitener, np.zeros((len(gram), 2, 3))], 1)
        return np.einsum("pra,pabnij,psb->prsnij", rows, gram_map, rows.conj()), weights

    def reduced(self) -> tuple[Self, Complex]:
        """The step within the span of its rows, and that span's basis (n, width).

        Power outside the span changes nothing but the trace, so the optimum is the same. Only the rows of
        several targets or of a wide band can exceed `MAX_WIDTH`. Then the weakest directions are left to
        the refinement.
        """
        _, strengths, leaks = np.linalg.svd(self.leakage[0], full_matrices=False)
        sensing = np.linalg.qr(self.sensing[0].swapaxes(2, 3))[0].swapaxes(2, 3)
        rows = [sensing.reshape(-1, sensing.shape[-1]), leaks[strengths**2 > _NEGLIGIBLE] / 2]
        if self.downlink is not None:
            rows.append(10 * self.downlink)
        _, values, vectors = np.linalg.svd(np.concatenate(rows), full_matrices=False)
        basis = vectors[values > _NEGLIGIBLE][:MAX_WIDTH].conj().T
        downlink = None if self.downlink is None else self.downlink @ basis
        step = replace(self, sensing=self.sensing @ basis, leakage=self.leakage @ basis, downlink=downlink)
        return step, basis


def moments(rows: Complex) -> Complex:
    return rows @ rows.conj().swapaxes(-1, -2)


def tx_step(model: Model, weights: Complex | None) -> Step:
    """OP_ISAC,1 for x = f/√P_max, given the RX weights (slot, chain, element).

    With a microstrip, f = P_TX f̃ is a change of variable that leaves the problem as it is.
    """
    problem, coupling, back = model.problem, model.leakage.coupling, model.echo.band_back.swapaxes(1, 2)
    if weights is None:
        other, leakage = moments(back), coupling.right
    else:
        rows = weights.reshape(-1, weights.shape[-1]) / np.sqrt(problem.slots)
        other = moments(back @ rows.T) / _noise(model, float(power(weights).mean()))
        leakage = np.concatenate(coupling.backward(rows))
    amplitude = model.network.amplitude
    return Step(
        amplitude * model.echo.band_outward.swapaxes(1, 2)[None],
        amplitude / np.sqrt(problem.max_si_w) * leakage[None],
        2 * problem.slots * other,
        model.downlink / np.sqrt(power(model.downlink).sum()),
    )


def rx_step(model: Model, radiated: Complex) -> Step:
    """OP_ISAC,2, given f (slot, element).

    Fully connected, X is F_RX/(N_R·N_RF). Otherwise each chain has x = [q; 1], with gains centre + radius·q.
    """
    problem, side = model.problem, model.network.rx
    chains, elements = side.panel.chains, side.panel.elements
    incident, back = model.leakage.coupling.forward(radiated), model.echo.band_back.swapaxes(1, 2)
    leakage = np.concatenate(incident) / np.sqrt(problem.slots * problem.max_si_w)
    other = 2 * moments(model.echo.band_outward.swapaxes(1, 2) @ radiated.T)
    if side.panel.architecture == "fcps":
        scale = np.sqrt(chains * power(side.radius))
        return Step(scale * back[None], scale * leakage[None], other / _noise(model, elements))
    centre = np.zeros(elements, complex) if side.centre is None else side.centre

    def lifted(rows: Complex) -> Complex:
        strips = (*rows.shape[:-1], chains, -1)
        constant = (rows * centre).reshape(strips).sum(-1, keepdims=True)
        return np.moveaxis(np.concatenate([(rows * side.radius).reshape(strips), constant], -1), -2, 0)

    noise = _noise(model, float(power(side.radius).item() + power(centre).item()) / chains)
    return Step(lifted(back), lifted(leakage), other / noise, unit_diagonal=True)


def _noise(model: Model, combiner_power: float) -> float:
    """A chain's noise over the UE's, taken as white and fixed so that the relaxations stay linear."""
    radio = model.problem.radio
    return (radio.chain_noise_w + radio.antenna_noise_w * combiner_power) / radio.ue_noise_w
