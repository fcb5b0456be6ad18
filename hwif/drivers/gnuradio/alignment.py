"""Whether, and where, received samples carry the symbols that were sent.

Within a dwell the channel hardly changes, so the turn from one sample to the next is the symbols' own,
whatever the beams, the chains' gains and the Doppler shift. Leakage and echoes serve as the pilot.
"""

import numpy as np

from hwif.arrays import Complex, Real
from hwif.records import Frame

MIN_PAIRS = 32
# In standard deviations of what unrelated samples give. A search tries some 10⁵ places.
_CONFIRMED, _FOUND = 5.0, 6.5


def turns(samples: Complex, lag: int = 1) -> Complex:
    """(sample,). The unit phasor to each one of `samples` (chain, sample) from that `lag` before it."""
    steps = np.zeros(samples.shape[1], complex)
    steps[lag:] = (samples[:, lag:] * samples[:, :-lag].conj()).sum(0)
    return np.asarray(steps / (np.abs(steps) + 1e-300))


def advanced(samples: Complex, by: float) -> Complex:
    """`samples` (chain, sample) interpolated at a fraction of a sample later."""
    turn = np.exp(2j * np.pi * by * np.fft.fftfreq(samples.shape[1]))
    return np.fft.ifft(np.fft.fft(samples) * turn)


def power_w(samples: Complex) -> Real:
    """The mean power over the first axis, the chains."""
    return np.asarray((samples.real**2 + samples.imag**2).mean(0))


def matches(samples: Complex, pattern: Complex) -> bool:
    """`pattern` holds the symbols' turns, and zero where a sample or the one before it is unusable."""
    return bool(np.vdot(pattern, turns(samples)).real > _CONFIRMED * np.sqrt(np.count_nonzero(pattern) / 2))


def whole(samples: Complex, symbols: Complex, frame: Frame, settle: int, noise_w: float) -> bool:
    """Whether a block that matches does so to its end. A break shows as jumps in the channel, or silence."""
    shape = frame.cycles, frame.slots, frame.dwell
    undo = symbols.conj().reshape(shape)[..., settle:]
    channel = samples.reshape(-1, *shape)[..., settle:] * undo
    # A receiver's DC offset would pass for jumps. It is whatever explains them best.
    steps = np.diff(undo).ravel()
    offsets = np.diff(channel).reshape(len(samples), -1) @ steps.conj() / np.vdot(steps, steps)
    channel = channel - offsets[:, None, None, None] * undo
    dwells_w = power_w(channel).mean(-1)
    slots_w = dwells_w.max(0)
    jumps = power_w(np.diff(channel)).max((0, 2)) > slots_w / 4 + slots_w.max() / 1e4 + 50 * noise_w
    return not (jumps.any() or _cut_off(channel.mean(-1), dwells_w, 3 * noise_w + slots_w.max() / 1e6))


def _cut_off(means: Complex, dwells_w: Real, floor_w: float) -> bool:
    """Whether a block ends in a silence that is no fade. `means` is (chain, cycle, slot).

    An echo can cancel the leakage down to the noise, but in one slot at a time, and by even steps.
    """
    loud = np.flatnonzero(dwells_w.max(0) > 30 * floor_w)
    if not len(loud) or dwells_w[-1, loud[-1]] >= floor_w:
        return False
    if len(loud) > 1 and dwells_w[-1, loud[-2]] < floor_w:
        return True
    last_heard = np.flatnonzero(dwells_w[:, loud[-1]] >= floor_w)[-1]
    steps_w = power_w(np.diff(means[..., loud[-1]]))
    return bool(steps_w[last_heard] > 2 * steps_w[:last_heard].max(initial=0) + 2 * floor_w)


def locate(heard: Complex, pattern: Complex, repeats: float = 1.0) -> int | None:
    """The index in a long `pattern` at which the turns `heard` start; it may be negative. None if nowhere.

    `repeats` is how many of the turns are alike, which multiplies the variance of unrelated scores.
    """
    count = len(heard)
    size = 1 << (len(pattern) + count).bit_length()
    scores = np.fft.ifft(np.fft.fft(pattern, size) * np.fft.fft(heard, size).conj()).real
    starts = np.arange(1 - count, len(pattern))
    before = np.concatenate([[0], np.cumsum(pattern != 0)])
    overlaps = before[np.minimum(starts + count, len(pattern))] - before[np.maximum(starts, 0)]
    scores = scores[starts] / np.sqrt(np.maximum(overlaps, 1) * repeats / 2)
    best = int(scores.argmax())
    return int(starts[best]) if scores[best] > _FOUND else None
