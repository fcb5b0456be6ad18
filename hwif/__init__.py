"""The contract between a controller and a full-duplex front end."""

from hwif.checks import check_beams, check_frame
from hwif.errors import FrontEndError, LinkError, RefusedError
from hwif.frontend import FrontEnd, TruthSource
from hwif.panel import Architecture, Panel
from hwif.records import Beams, Block, Capabilities, Clock, Frame, Tolerances, Truth, UeReport

__all__ = [
    "Architecture",
    "Beams",
    "Block",
    "Capabilities",
    "Clock",
    "Frame",
    "FrontEnd",
    "FrontEndError",
    "LinkError",
    "Panel",
    "RefusedError",
    "Tolerances",
    "Truth",
    "TruthSource",
    "UeReport",
    "check_beams",
    "check_frame",
]
