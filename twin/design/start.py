"""Where a refinement starts: beams in closed form, or an earlier design's beams steered to the new points."""

from dataclasses import dataclass, replace

import numpy as np

from hwif.arrays import Complex, Integer, Real
from twin.design.factor import closest
from twin.design.model import Model
from twin.design.network import Setting, Side
from twin.design.problem import Ends
from twin.physics import Aperture
from twin.physics.link import power

# Points nearer to each other than this share of their range move as one target.
_SAME_TARGET = 0.12


@dataclass(frozen=True, eq=False)
class Warm:
    """What a design leaves for the next: its phases before rounding, and what they were for."""

    setting: Setting
    multipliers: Real
    points_m: Real
    downlink: Complex
    pareto_ends: Ends | None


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
        rows = (modes(envelope) * np.array([1, 0.5, 1, 0.7])[:, None]).reshape(-1, envelope.shape[-1])
        return unit(rng.standard_normal((*shape, 2 * len(rows))).view(complex) @ rows.conj())

    chains = network.rx.panel.chains if network.rx.links else 1
    rx_phases = rx_phases_for(network.rx, mixes(model.echo.back, slots, chains))
    matched, sensing = unit(model.problem.downlink.conj()), mixes(model.echo.outward, slots)
    turn = np.tile(rng.uniform(0, 2 * np.pi, network.tx.panel.chains), (slots, 1)) if vary else None
    share = model.peb_price / (model.rate_weight + model.peb_price)
    if model.options.objective == "isac":
        excess = (
            model(
                network.pack(
                    from_radiated(model, sensing, rx_phases, np.zeros((slots, network.tx.panel.chains)))
                )
            )
            .excess[model.pebs]
            .max()
        )
        # Refinement gains about this factor over a random mix.
        share = float(np.clip(np.exp(min(excess, 10)) / 10, 1e-3, 0.5))
    share = min(share, 0.99)
    return from_radiated(model, np.sqrt(1 - share) * matched + np.sqrt(share) * sensing, rx_phases, turn)


def resteer(model: Model, warm: Warm) -> tuple[Setting, Real] | None:
    """The earlier setting, turned so that the UE and each target see what they saw, and its multipliers.

    None if the hardware has changed, or the UE has left its beam.
    """
    network, problem, setting = model.network, model.problem, warm.setting
    if not network.fits(setting) or abs(np.vdot(unit(warm.downlink), unit(problem.downlink))) < 0.5:
        return None
    before, now = _targets(warm.points_m), _targets(problem.points_m)
    centres = np.array([warm.points_m[group].mean(0) for group in before])
    moves = []
    for group in now:
        centre = problem.points_m[group].mean(0)
        moves.append((group, np.array([centres[((centres - centre) ** 2).sum(-1).argmin()], centre])))

    rx_phases = setting.rx_phases
    if network.rx.links and len(moves) == 1:
        rx_phases = network.rx.confine(rx_phases + np.angle(_shift(problem.radio.rx, moves[0][1])))
    elif network.rx.links:
        weights, arms = network.rx.weights(rx_phases)
        for group, move in moves:
            new, shift = beams_towards(model.echo.back[group]), _shift(problem.radio.rx, move)
            part = weights @ (new / shift).conj().T @ new
            arms = arms + 1.5 * network.rx.per_link(part - part / shift)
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
        old = new / _shift(problem.radio.tx, move)
        wanted = wanted - rest @ old.conj().T @ old
        kept.append((new, shape @ old.conj().T))
    for new, seen in kept:
        wanted = wanted + (seen - wanted @ new.conj().T) @ new
    if network.tx.links:
        setting = replace(setting, tx_phases=network.tx.confine(setting.tx_phases + np.angle(turn)))
        setting = _nudge(model, setting, wanted, np.concatenate([new for new, _ in kept]))
    else:
        setting = replace(setting, precoder=unit(wanted))
    return replace(setting, rx_phases=rx_phases), _carried(model, warm)


def _nudge(model: Model, setting: Setting, wanted: Complex, beams: Complex) -> Setting:
    """Small turns of the TX phases towards `wanted`, above all within the span of `beams`."""
    tx, beams = model.network.tx, span(beams, 0.1)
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


def _carried(model: Model, warm: Warm) -> Real:
    multipliers, count = np.zeros(model.pebs.stop), len(warm.points_m)
    others, pebs = warm.multipliers[:-count], warm.multipliers[-count:]
    shared = min(len(others), model.pebs.start)
    multipliers[:shared] = others[:shared]
    points = len(model.problem.points_m)
    multipliers[model.pebs] = pebs if points == count else pebs.sum() / points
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
    return span(modes(envelope).reshape(-1, envelope.shape[-1]).conj(), 0.1)


def _shift(aperture: Aperture, move: Real) -> Complex:
    """The phase factors that carry a beam from `move[0]` to `move[1]`, with no common phase."""
    distances = np.linalg.norm(move[:, None] - aperture.panel.positions_m, axis=-1)
    longer = distances[1] - distances[0]
    return np.asarray(np.exp(2j * np.pi / aperture.wavelength_m * (longer - longer.mean())))
