"""A coupling matrix that a network analyser measured."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hwif.arrays import Complex, Real
from hwif.text import printable
from twin.calibrate.touchstone_file import read_scattering
from twin.errors import InputError

MAX_BYTES = 1 << 29

# At half a turn between two points, the direction of the turn is lost. Half of that leaves a margin.
_MAX_TURN_RAD = np.pi / 2
# An import is trusted to -20 dB, or 0.1. A test over twice the step errs by at least twice as much.
_MAX_ROUGHNESS = 0.2
# Within this share of a step from a measured point, even a whole missed turn costs only -30 dB.
_ON_POINT = 0.005
# 40 dB: coupling that much stronger than free space has not crossed the air between the panels.
_CONDUCTED = 100.0
# Three quarters of a turn look like a harmless quarter backwards. In this step that takes 5 m of air,
# which is ten times the default gap between the panels.
_UNAMBIGUOUS_STEP_HZ = 45e6


def read_coupling(
    path: Path,
    frequency_hz: float,
    tx_ports: Sequence[int],
    rx_ports: Sequence[int],
    *,
    delays_s: Real | None = None,
) -> Complex:
    """S[rx, tx] as (rx_port, tx_port), interpolated in magnitude and phase. Ports count from 1.

    delays_s: (rx_port, tx_port), each pair's distance over the speed of light. It is taken out before
    interpolating. Raises `InputError` if what is left changes too fast for the sweep's step.
    Without it, a sweep that may be too coarse is interpolated as it is, and a warning is logged.
    """
    frequencies_hz, scattering = read_scattering(path, MAX_BYTES)
    ports, count = [*tx_ports, *rx_ports], scattering.shape[-1]
    if not (
        tx_ports and rx_ports and len(set(ports)) == len(ports) and 1 <= min(ports) <= max(ports) <= count
    ):
        raise InputError(f"{path} has the ports 1 to {count}. Give each at most once, as a TX or an RX port.")
    low_hz, high_hz = frequencies_hz[[0, -1]]
    if not low_hz * (1 - 1e-9) <= frequency_hz <= high_hz * (1 + 1e-9):
        raise InputError(
            f"{path} covers {low_hz:g} to {high_hz:g} Hz, not the carrier of {frequency_hz:g} Hz. "
            "Measure it there, or correct node.carrier_hz."
        )
    position = float(np.interp(frequency_hz, frequencies_hz, np.arange(len(frequencies_hz))))
    # The two points around the carrier, and one more on each side.
    near = slice(max(int(position) - 1, 0), int(position) + 3)
    offsets_hz, position = frequencies_hz[near] - frequency_hz, position - near.start
    sweep = scattering[near][:, np.subtract(rx_ports, 1)][:, :, np.subtract(tx_ports, 1)]
    below, above, share = int(position), int(np.ceil(position)), position % 1
    if delays_s is not None:
        if np.shape(delays_s) != sweep.shape[1:] or not np.isfinite(delays_s).all():
            raise InputError(f"delays_s must be finite and of the shape {sweep.shape[1:]}, RX ports first.")
        # Free space gives λ/(4πr) = 1/(4πfτ).
        over_air = _rms(sweep[below] * 4 * np.pi * frequency_hz * delays_s)
        if over_air < _CONDUCTED or _turn_rad(sweep[below], sweep[above]) > _MAX_TURN_RAD:
            sweep = sweep * np.exp(2j * np.pi * offsets_hz[:, None, None] * delays_s)
    if _ON_POINT < share < 1 - _ON_POINT:
        step_hz, fault = offsets_hz[above] - offsets_hz[below], _coarseness(offsets_hz, sweep, below)
        if delays_s is not None and fault:
            raise InputError(
                f"{path} is too coarse: in steps of {step_hz:g} Hz, {fault}. "
                f"Measure with a point at {frequency_hz:g} Hz or with a finer step, and de-embed the cables."
            )
        if delays_s is None and (fault or step_hz > _UNAMBIGUOUS_STEP_HZ):
            text = (
                f"{path} may be too coarse, and the coupling wrong: in steps of {step_hz:g} Hz, "
                f"{fault or 'the phase can make whole turns unseen'}. "
                f"Pass delays_s, or measure with a point at {frequency_hz:g} Hz."
            )
            logging.getLogger("twin").warning("Warning: %s", printable(text))
    return _between(sweep[below], sweep[above], share)


def _between(below: Complex, above: Complex, share: float, turn: Real | None = None) -> Complex:
    turn = np.angle(above * below.conj()) if turn is None else turn
    magnitude = (1 - share) * np.abs(below) + share * np.abs(above)
    return np.asarray(magnitude * np.exp(1j * (np.angle(below) + share * turn)))


def _coarseness(offsets_hz: Real, sweep: Complex, below: int) -> str:
    """Why `sweep` (frequency, rx, tx) cannot be interpolated after its point `below`, if it cannot."""
    if (turn := _turn_rad(sweep[below], sweep[below + 1])) > _MAX_TURN_RAD:
        return f"the phase turns by {np.degrees(turn):.0f}° or more"
    turns = np.angle(sweep[1:] * sweep[:-1].conj())
    for index in range(1, len(sweep) - 1):
        # Echoes with other delays show in how badly a point follows from its two neighbours.
        before, here, after = offsets_hz[index - 1 : index + 2]
        share, both = (here - before) / (after - before), turns[index - 1] + turns[index]
        miss = _between(sweep[index - 1], sweep[index + 1], share, both) - sweep[index]
        if _rms(miss) > _MAX_ROUGHNESS * _rms(sweep):
            return "echoes or noise change the coupling from one point to the next"
    return ""


def _turn_rad(below: Complex, above: Complex) -> float:
    """The RMS change of phase, with each entry weighted by its power."""
    product = above * below.conj()
    weights = np.abs(product)
    return float(np.sqrt(np.average(np.angle(product) ** 2, weights=weights))) if weights.any() else 0.0


def _rms(values: Complex) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
