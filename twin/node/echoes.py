"""The echo of a moving point under one beam table."""

import numpy as np

from hwif.arrays import Complex, Integer, Real
from twin.physics import Radio
from twin.physics.beamformed import Beamformed

# Over this distance an echo's envelope is linear in the position, in wavelengths.
_LINEAR_REACH = 1.0


def moving_echo(
    radio: Radio,
    beams: Beamformed,
    paths_m: Real,
    slots: Integer,
    about_m: Real,
    envelope: Complex,
) -> Complex:
    """(block, sample, rx_chain) for β = 1, along paths (block, sample, xyz).

    `envelope` is that of `beams` at `about_m` (block, xyz). The carrier's phase is exact at every sample,
    which is what makes Doppler and keeps the phase continuous between blocks.
    """
    shifts_m = paths_m - about_m[:, None]
    if np.abs(shifts_m).max() > _LINEAR_REACH * radio.wavelength_m:
        halves = []
        for part in np.array_split(np.arange(len(slots)), min(2, len(slots))):
            about_m = paths_m[:, part[len(part) // 2]]
            envelope = beams.envelope(about_m)
            halves.append(moving_echo(radio, beams, paths_m[:, part], slots[part], about_m, envelope))
        return np.concatenate(halves, axis=1)
    blocks, _, slot_count, chains = envelope.shape
    # Real shifts times the real and imaginary parts, for every slot; each sample then takes its own slot.
    slopes = np.ascontiguousarray(envelope[:, 1:]).reshape(blocks, 3, -1).view(float)
    moved = (shifts_m @ slopes).view(complex).reshape(blocks, -1, chains)
    value = envelope[:, 0].take(slots, axis=1) + moved.take(
        np.arange(len(slots)) * slot_count + slots, axis=1
    )
    return np.asarray(value * carrier(radio, paths_m)[..., None])


def carrier(radio: Radio, points_m: Real) -> Complex:
    """The phase that `Radio.echo_envelope` leaves out."""
    turns = np.asarray(radio.path_m(points_m) / radio.wavelength_m)
    # Within one turn single precision is ample, and its sine is many times faster.
    phase = ((np.rint(turns) - turns) * (2 * np.pi)).astype(np.float32)
    return np.asarray(np.cos(phase) + 1j * np.sin(phase))
