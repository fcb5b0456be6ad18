"""The contract between a controller and a full-duplex front end, and its transport."""

from hwif.capabilities import check_capabilities
from hwif.checks import check_beams, check_frame
from hwif.errors import FrontEndError, LinkError, RefusedError
from hwif.frontend import FrontEnd, TruthSource
from hwif.panel import Architecture, Panel
from hwif.records import Beams, Block, Capabilities, Clock, Frame, Tolerances, Truth, UeReport
from hwif.transport.client import Client
from hwif.transport.endpoint import DEFAULT_ENDPOINT, EndpointError
from hwif.transport.keys import KeyFileError, Keys, client_keys, load_keys, make_keys
from hwif.transport.server import Server

__all__ = [
    "DEFAULT_ENDPOINT",
    "Architecture",
    "Beams",
    "Block",
    "Capabilities",
    "Client",
    "Clock",
    "EndpointError",
    "Frame",
    "FrontEnd",
    "FrontEndError",
    "KeyFileError",
    "Keys",
    "LinkError",
    "Panel",
    "RefusedError",
    "Server",
    "Tolerances",
    "Truth",
    "TruthSource",
    "UeReport",
    "check_beams",
    "check_capabilities",
    "check_frame",
    "client_keys",
    "load_keys",
    "make_keys",
]
