"""From a picture of the room to the problem that the designer is asked."""

import numpy as np

from hwif import Capabilities, Frame
from hwif.arrays import Real
from twin.control.settings import DesignSection
from twin.design import Problem
from twin.physics import from_dbm
from twin.physics.link import band_rates, power
from twin.sensing.picture import Picture

# Of the matched rate. Uncalibrated elements cost power for the SI's margin, and need brighter echoes.
_RATE_FLOOR, _UNCALIBRATED_RATE_FLOOR = 0.8, 0.72
# A design lasts until its target has crossed this share of the upright beam.
_DRIFT = 0.35
# Two warm redesigns of the paper's node fit into this.
_SHORTEST_PERIOD_S = 0.03
# The turning of a target is measured over these times ahead, which allows for its acceleration.
_AHEAD_S = np.array([0, 0.05, 0.1])
# Where along its period a design holds the PEB limit, for one track and for several. The first goes beyond
# the period, since the next design may be late. The second keeps the problem small.
_ALONE, _TOGETHER = np.array([0.1, 0.7, 1.3]), np.array([0.2, 1.0])
# A prediction is kept this far in front of the panels.
_NEAREST_M = 0.05
# Delay gives a small PEB even from a faint echo, but below about 25 dB a block's fit has outliers. Another
# 5 dB is for the places between the points. With one tone the PEB limit alone asks for more.
_MIN_ECHO_SNR = 10 ** (30 / 10)
# The echo is also kept within this share of the brightest that it could be, which costs no measurable rate.
_FREE_SHARE = 1e-4
# Between walls the UE's beam may light a target's mirror image. This share keeps the echo near that ghost.
_ROOM_SHARE = 1e-2


def max_power_w(design: DesignSection, capabilities: Capabilities) -> float:
    return min(from_dbm(design.max_power_dbm), capabilities.max_power_w)


def max_si_w(design: DesignSection, capabilities: Capabilities) -> float:
    """Half the converters' range is left for the echoes."""
    return min(from_dbm(design.max_si_dbm), capabilities.full_scale_w / 2)


def design_period_s(picture: Picture, design: DesignSection, beam: float, load_s: float) -> float:
    """`period_s`, or less if a track would leave its beam. `beam` is that beam's width as a cosine."""
    ahead_m = np.array([track.at(track.time_s + _AHEAD_S)[0] for track in picture.live])
    rays = ahead_m[:, :, None] - np.array([picture.radio.tx.centre_m, picture.radio.rx.centre_m])
    up = rays[..., 2] / np.linalg.norm(rays, axis=-1)
    beams_per_s = float(np.abs(np.diff(up, axis=1)).max() / _AHEAD_S[1] / beam)
    return min(design.period_s, max(_DRIFT / (beams_per_s + 1e-9), _SHORTEST_PERIOD_S, load_s))


def pose(
    picture: Picture,
    design: DesignSection,
    capabilities: Capabilities,
    frame: Frame,
    start_s: float,
    period_s: float,
) -> Problem:
    """The problem for beams that will be in force from `start_s` for `period_s`."""
    live, radio, ue = picture.live, picture.radio, picture.ue
    shares = _ALONE if len(live) == 1 else _TOGETHER
    points_m = np.vstack([track.at(start_s + period_s * shares)[0] for track in live])
    points_m[:, 1] = points_m[:, 1].clip(_NEAREST_M)
    downlink = picture.downlink(start_s + period_s / 2)
    ue_m = None if ue is None else ue.state.position_m
    if downlink is None:
        downlink = radio.tx.steering(points_m[0])
        # The first target stands in for the UE, and a band's squint follows its place.
        ue_m = points_m[0] if radio.band.wide else ue_m
    power_w, floor = max_power_w(design, capabilities), design.min_rate_bps_hz
    if floor is None:
        share = _UNCALIBRATED_RATE_FLOOR if picture.uncertainty.si_element_variance else _RATE_FLOOR
        floor = share * band_rates(radio, downlink, ue_m, downlink[None], power_w)[1]
    max_peb_m, min_snr = design.max_peb_m * (1 - design.peb_margin), 0.0
    if radio.band.wide:
        share = _FREE_SHARE if picture.walls is None else _ROOM_SHARE
        min_snr = _echo_floor(picture, points_m, power_w, frame, share)
    if min_snr and picture.walls is not None and not picture.uncertainty.rx_variance:
        # Ghosts grow with the echo, so brightness alone gains nothing. The beams must also tell directions
        # apart, at least about as well as two columns do. Elements' errors force that by themselves.
        max_peb_m = min(max_peb_m, float(np.linalg.norm(points_m, axis=-1).max()) / min_snr**0.5)
    return Problem(
        radio,
        picture.coupling.carrier.matrix,
        downlink,
        points_m,
        np.repeat([track.reflectivity for track in live], len(shares)),
        power_w,
        max_si_w(design, capabilities),
        max_peb_m,
        frame.slots,
        frame.symbols * (frame.dwell - capabilities.settle) // frame.dwell,
        floor,
        picture.uncertainty,
        ue_m=ue_m,
        ue_reflectivity=0.0 if ue is None else ue.state.reflectivity,
        coupling=picture.coupling.carrier,
        min_echo_snr=min_snr,
        wall_coupling=picture.wall_coupling,
    )


def _echo_floor(picture: Picture, points_m: Real, power_w: float, frame: Frame, share: float) -> float:
    radio, faintest = picture.radio, min(track.reflectivity for track in picture.live)
    gain = float((power(radio.tx.steering(points_m)) * power(radio.rx.steering(points_m))).min())
    per_element_w = radio.chain_noise_w / radio.rx.panel.elements + radio.antenna_noise_w
    brightest = power_w * gain * faintest**2 * frame.symbols * frame.subcarriers / per_element_w
    return max(_MIN_ECHO_SNR, share * brightest)
