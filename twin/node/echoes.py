"""The echo of a moving point under one beam table."""

from collections.abc import Callable

import numpy as np

from hwif.arrays import Complex, Integer, Real
from twin.physics import Radio

# Over this distance an echo's envelope is linear in the position, in wavelengths.
_LINEAR_REACH = 1.0


def moving_echo(
    radio: Radio,
    envelope_at: Callable[[Real], Complex],
    paths_m: Real,
    slots: Integer,
    about_m: Real,
    envelope: Complex,
) -> Complex:
    """(block, sample, output) for β = 1, along paths (block, sample, xyz).

    `envelope` is what `envelope_at` gives at `about_m` (block, xyz). The carrier's phase is exact at
    every sample, which is what makes Doppler and keeps the phase continuous between blocks.
    """
    pieces = _pieces(paths_m, about_m, _LINEAR_REACH * radio.wavelength_m, 0)
    envelopes = [envelope]
    if pieces[0][1] is not about_m:
        envelopes = np.split(envelope_at(np.concatenate([middle_m for _, middle_m in pieces])), len(pieces))
    values = [
        _linear(paths_m[:, part] - middle_m[:, None], slots[part], there)
        for (part, middle_m), there in zip(pieces, envelopes, strict=True)
    ]
    value = values[0] if len(values) == 1 else np.concatenate(values, axis=1)
    return np.asarray(value * carrier(radio, paths_m)[..., None])


def _pieces(paths_m: Real, about_m: Real, reach_m: float, first: int) -> list[tuple[slice, Real]]:
    """Halves the paths until each run of samples lies within `reach_m` of its middle (block, xyz)."""
    count = paths_m.shape[1]
    if not np.abs(paths_m - about_m[:, None]).max() > reach_m:
        return [(slice(first, first + count), about_m)]
    half, pieces = (count + 1) // 2, []
    for start, part in ((0, paths_m[:, :half]), (half, paths_m[:, half:])):
        if part.size:
            pieces += _pieces(part, part[:, part.shape[1] // 2], reach_m, first + start)
    return pieces


def _linear(shifts_m: Real, slots: Integer, envelope: Complex) -> Complex:
    blocks, _, slot_count, chains = envelope.shape
    # Real shifts times the real and imaginary parts, for every slot; each sample then takes its own slot.
    slopes = np.ascontiguousarray(envelope[:, 1:]).reshape(blocks, 3, -1).view(float)
    moved = (shifts_m @ slopes).view(complex).reshape(blocks, -1, chains)
    own = moved.take(np.arange(len(slots)) * slot_count + slots, axis=1)
    return np.asarray(envelope[:, 0].take(slots, axis=1) + own)


def carrier(radio: Radio, points_m: Real) -> Complex:
    """The phase that `Radio.echo_envelope` leaves out."""
    turns = np.asarray(radio.path_m(points_m) / radio.wavelength_m)
    # Within one turn single precision is ample, and its sine is many times faster.
    phase = ((np.rint(turns) - turns) * (2 * np.pi)).astype(np.float32)
    return np.asarray(np.cos(phase) + 1j * np.sin(phase))
