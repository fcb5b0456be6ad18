"""Channels, rate and error bounds, as pure functions over arrays."""

from twin.physics.band import Band, Nodes
from twin.physics.coupling import BandCoupling, Coupling, Factors
from twin.physics.fisher import peb
from twin.physics.link import downlink_rate, self_interference
from twin.physics.radio import Radio
from twin.physics.steering import Aperture
from twin.physics.toeplitz import BlockToeplitz
from twin.physics.units import from_dbm, reflectivity, to_dbm

__all__ = [
    "Aperture",
    "Band",
    "BandCoupling",
    "BlockToeplitz",
    "Coupling",
    "Factors",
    "Nodes",
    "Radio",
    "downlink_rate",
    "from_dbm",
    "peb",
    "reflectivity",
    "self_interference",
    "to_dbm",
]
