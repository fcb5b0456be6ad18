"""Each track's Doppler spectrum, block by block. Side by side they make a micro-Doppler spectrogram."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from hwif import Frame
from twin.control.records import Update
from twin.physics import Radio
from twin.physics.units import SPEED_OF_LIGHT_M_S
from twin.station.records import MicroDoppler

# Hands and feet swing about this far before and behind the torso.
_LIMBS_M = 0.3
_LEAST_BINS = 128


def micro_doppler(
    update: Update, radio: Radio, frame: Frame, sample_rate_hz: float, elapsed_s: float
) -> MicroDoppler | None:
    """The power over the noise at each range rate, as a mean over the range cells of each track's body.

    It is taken after cancellation, under Hann's windows. None without a track or a signal.
    """
    done, band = update.cancellation, radio.band
    if done is None or not update.tracks or frame.cycles < 2 or not update.noise_w > 0:
        return None
    shape = (frame.cycles, frame.slots, frame.dwell, frame.subcarriers)
    sent = (done.sent.reshape(frame.symbols, -1) * done.usable[:, None]).reshape(shape)
    # Each tone is divided by its own symbols, so that they leave no sidelobes.
    inverse = 1 / (_over_dwell(np.abs(sent) ** 2) + 1e-30)
    heard = _over_dwell(done.samples.reshape(-1, *shape) * (sent.conj() * inverse[:, :, None]))

    cells = int(2 * _LIMBS_M * band.width_hz / SPEED_OF_LIGHT_M_S + 0.5) if band.wide else 0
    spread_s = np.arange(-cells, cells + 1) / band.width_hz if cells else np.zeros(1)
    delays_s = radio.delay_s(np.array([track.position_m for track in update.tracks]))[:, None] + spread_s
    over_tones, over_cycles = (np.hanning(count + 2)[1:-1] for count in (frame.subcarriers, frame.cycles))
    gates = (band.delayed(delays_s.ravel()).conj() * over_tones).T.astype(heard.dtype)
    gated = (heard.reshape(-1, frame.subcarriers) @ gates).reshape(*heard.shape[:3], *delays_s.shape)
    gated *= over_cycles[:, None, None, None]

    # An echo that moves away turns backwards, so the inverse transform has the range rate rising.
    bins = max(_LEAST_BINS, frame.cycles)
    spectra = fft.ifft(gated.transpose(3, 0, 2, 4, 1), bins, norm="forward")
    power_w = (np.abs(spectra) ** 2).reshape(len(delays_s), -1, bins).mean(1)
    noise_w = (
        update.noise_w / len(heard) * inverse.mean() * (over_tones @ over_tones) * (over_cycles @ over_cycles)
    )
    return MicroDoppler(
        elapsed_s,
        tuple(track.id for track in update.tracks),
        radio.wavelength_m / 2 * sample_rate_hz / (frame.slots * frame.dwell * bins),
        10 * np.log10(np.fft.fftshift(power_w, -1) / noise_w + 1e-30, dtype=np.float32),
    )


def _over_dwell(values: NDArray[Any]) -> NDArray[Any]:
    """The sum of (..., dwell, tone). A wide frame mostly dwells for one symbol, which needs no copy."""
    return np.asarray(values.sum(-2)) if values.shape[-2] > 1 else values[..., 0, :]
