"""Where a refinement starts: beams in closed form, or an earlier design's beams steered to the new points."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hwif.arrays import Complex, Integer, Real
from twin.design.formulation.factorisation import closest
from twin.design.formulation.model import Model
from twin.design.formulation.network import Setting, Side
from twin.physics.coupling import Factors
from twin.physics.link import power

# Points nearer to each other than this share of their range move as one target.
_SAME_TARGET = 0.12
# Below this correlation of the old and the new downlink, 6 dB down, the UE has left its beam.
_SAME_BEAM = 0.5
# Directions that are 20 dB weaker than the strongest do not count towards a span of beams.
_SPAN_TOLERANCE = 0.1
# The rest are tuned, and only shape a start. The weights of a point's response and of its three derivatives:
_MODE_WEIGHTS = (1, 0.5, 1, 0.7)
# Refinement lowers PEB² by about this factor from a random mix.
_REFINEMENT_GAIN = 10
# The sensing beam's share of the power, under a PEB limit and at most.
_SENSING_SHARES, _MAX_SENSING_SHARE = (1e-3, 0.5), 0.99
# Keeping only a gain's phase loses part of each correction, so the correction is overdone.
_OVER_RELAXATION = 1.5


@dataclass(frozen=True, eq=False)
class WarmStart:
    """What a design leaves for the next: its phases before rounding, and what they were for."""

    setting: Setting
    multipliers: Real
    points_m: Real
    downlink: Complex
    pareto_ends: tuple[tuple[float, float], tuple[float, float]] | None
    si_factors: Factors | None
    echo_limits: int
    """How many of the multipliers are for the points' PEBs and SNRs."""

    @classmethod
    def of(cls, model: Model, setting: Setting, multipliers: Real | None = None) -> Self:
        problem = model.problem
        return cls(
            setting,
            np.zeros(model.pebs.stop) if multipliers is None else multipliers,
            problem.points_m.copy(),
            problem.downlink.copy(),
            problem.pareto_ends,
            model.leakage.carrier.factors,
            model.pebs.stop - model.pebs.start,
        )

    def __getstate__(self) -> dict[str, Any]:
        # The factors would outweigh the rest in every message to a worker, which has its own.
        return vars(self) | {"si_factors": None}


def span(rows: Complex, tolerance: float) -> Complex:
    """Orthonormal rows for the directions in which `rows` exceed `tolerance` of their strongest."""
    values, vectors = np.linalg.eigh(rows @ rows.conj().T)
    keep = values > tolerance**2 * values[-1]
    return np.asarray((vectors[:, keep] / np.sqrt(values[keep])).conj().T[::-1] @ rows)


def unit(rows: Complex) -> Complex:
    return np.asarray(rows / np.sqrt(power(rows) + 1e-300)[..., None])


def modes(envelope: Complex) -> Complex:
    """(point, 4, element): each point's response, then orthonormal derivatives from strongest to weakest."""
    response = unit(envelope[:, :1])
    slopes = envelope[:, 1:] - (envelope[:, 1:] @ response.conj().swapaxes(1, 2)) * response
    vectors = np.linalg.eigh(slopes @ slopes.conj().swapaxes(1, 2))[1][..., ::-1]
    return np.concatenate([response, unit(vectors.conj().swapaxes(1, 2) @ slopes)], 1)


def from_radiated(model: Model, radiated: Complex, rx_phases: Real, turn: Real | None = None) -> Setting:
    """A setting at full power that radiates about `radiated`."""
    tx, slots = model.network.tx, model.network.slots
    if not tx.links:
        return Setting(np.zeros((slots, 0, tx.panel.elements)), radiated, np.zeros(slots), rx_phases)
    return Setting(*closest(tx, radiated, turn), np.zeros(slots), rx_phases)


def rx_phases_for(side: Side, wanted: Complex) -> Real:
    """Phases whose weights follow those of `wanted` (slot, chain, element) as strongly as they can."""
    if not side.links:
        return np.zeros((len(wanted), 0, side.panel.elements))
    return side.confine(np.angle(side.per_link(wanted) / side.radius))


def closed_form(model: Model, rng: np.random.Generator, vary: bool = False) -> Setting:
    """The UE's matched beam plus mixes of the points' modes, as strong as the PEB limit seems to need.

    `vary` also draws the chains' common phases, which lead to different optima on a partial circle.
    """
    network, slots = model.network, model.network.slots

    def mixes(envelope: Complex, *shape: int) -> Complex:
        rows = (modes(envelope) * np.array(_MODE_WEIGHTS)[:, None]).reshape(-1, envelope.shape[-1])
        return unit(rng.standard_normal((*shape, 2 * len(rows))).view(complex) @ rows.conj())

    chains = network.rx.panel.chains if network.rx.links else 1
    rx_phases = rx_phases_for(network.rx, mixes(model.echo.back, slots, chains))
    matched, sensing = unit(model.problem.downlink.conj()), mixes(model.echo.outward, slots)
    turn = np.tile(rng.uniform(0, 2 * np.pi, network.tx.panel.chains), (slots, 1)) if vary else None
    share = model.peb_price / (model.rate_weight + model.peb_price)
    if model.options.objective == "isac":
        trial = from_radiated(model, sensing, rx_phases, np.zeros((slots, network.tx.panel.chains)))
        excess = model(network.pack(trial)).excess[model.pebs].max()
        share = float(np.clip(np.exp(min(excess, 10)) / _REFINEMENT_GAIN, *_SENSING_SHARES))
    share = min(share, _MAX_SENSING_SHARE)
    return from_radiated(model, np.sqrt(1 - share) * matched + np.sqrt(share) * sensing, rx_phases, turn)


def resteer(model: Model, warm: WarmStart) -> tuple[Setting, Real] | None:
    """The earlier setting, turned so that the UE and each target see what they saw, and its multipliers.

    None if the hardware has changed, or the UE has left its beam.
    """
    network, problem, setting = model.network, model.problem, warm.setting
    if not network.fits(setting) or abs(np.vdot(unit(warm.downlink), unit(problem.downlink))) < _SAME_BEAM:
        return None
    before, now = _targets(warm.points_m), _targets(problem.points_m)
    centres = np.array([warm.points_m[group].mean(0) for group in before])
    moves = []
    for group in now:
        centre = problem.points_m[group].mean(0)
        moves.append((group, np.array([centres[((centres - centre) ** 2).sum(-1).argmin()], centre])))

    rx_phases = setting.rx_phases
    if network.rx.links and len(moves) == 1:
        rx_phases = network.rx.confine(rx_phases + np.angle(problem.radio.rx.refocusing(*moves[0][1])))
    elif network.rx.links:
        weights, arms = network.rx.weights(rx_phases)
        for group, move in moves:
            new, shift = beams_towards(model.echo.back[group]), problem.radio.rx.refocusing(*move)
            part = weights @ (new / shift).conj().T @ new
            arms = arms + _OVER_RELAXATION * network.rx.per_link(part - part / shift)
        rx_phases = network.rx.confine(np.angle(arms / network.rx.radius))

    # Beside the UE's beam lies the sensing beam. Once moved, it also makes up for the UE's sidelobes.
    shape = network.shape(setting)
    turn = warm.downlink * problem.downlink.conj()
    turn = np.exp(1j * np.angle(turn * turn.sum().conj()))
    matched = unit(problem.downlink.conj())
    wanted = shape * turn
    rest = wanted - (wanted @ matched.conj())[:, None] * matched
    kept = []
    for group, move in moves:
        new = beams_towards(model.echo.outward[group])
        old = new / problem.radio.tx.refocusing(*move)
        wanted = wanted - rest @ old.conj().T @ old
        kept.append((new, shape @ old.conj().T))
    for new, seen in kept:
        wanted = wanted + (seen - wanted @ new.conj().T) @ new
    if network.tx.links:
        setting = replace(setting, tx_phases=network.tx.confine(setting.tx_phases + np.angle(turn)))
        setting = _corrected_phases(model, setting, wanted, np.concatenate([new for new, _ in kept]))
    else:
        setting = replace(setting, precoder=unit(wanted))
    return replace(setting, rx_phases=rx_phases), _carried_multipliers(model, warm)


def _corrected_phases(model: Model, setting: Setting, wanted: Complex, beams: Complex) -> Setting:
    """Small turns of the TX phases towards `wanted`, above all within the span of `beams`."""
    tx, beams = model.network.tx, span(beams, _SPAN_TOLERANCE)
    drive, phases = tx.per_link(setting.precoder[..., None]), setting.tx_phases
    for step in range(3):
        weights, arms = tx.weights(phases)
        miss = wanted - (setting.precoder[:, None] @ weights)[:, 0]
        if step:
            miss = miss @ beams.conj().T @ beams
        slopes = drive * arms
        # Each phase moves its element along one of two real directions, hence the factor of two.
        gain = 2 * tx.panel.elements / (power(slopes).sum(-1) + 1e-200)
        phases = tx.confine(
            phases + np.clip(gain[:, None, None] * (slopes.conj() * miss[:, None]).imag, -1, 1)
        )
    return replace(setting, tx_phases=phases)


def _carried_multipliers(model: Model, warm: WarmStart) -> Real:
    multipliers, count = np.zeros(model.pebs.stop), warm.echo_limits
    others, pebs = warm.multipliers[:-count], warm.multipliers[-count:]
    shared = min(len(others), model.pebs.start)
    multipliers[:shared] = others[:shared]
    limits = model.pebs.stop - model.pebs.start
    multipliers[model.pebs] = pebs if limits == count else pebs.sum() / limits
    return multipliers


def _targets(points_m: Real) -> list[Integer]:
    """The indices of each chain of nearby points."""
    gaps = np.linalg.norm(points_m[:, None] - points_m, axis=-1)
    near = gaps <= _SAME_TARGET * np.linalg.norm(points_m, axis=-1)
    near |= near.T
    for _ in range(len(points_m).bit_length()):
        near = near @ near
    first = near.argmax(0)
    return [np.flatnonzero(first == index) for index in sorted(set(first.tolist()))]


def beams_towards(envelope: Complex) -> Complex:
    """Orthonormal rows that span the beams which matter to these points."""
    return span(modes(envelope).reshape(-1, envelope.shape[-1]).conj(), _SPAN_TOLERANCE)
