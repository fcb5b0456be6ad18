"""The simulated front end: hardware, scene, motion and faults."""

from twin.node.codebook import CodebookSection
from twin.node.driver import Twin
from twin.node.events import Event
from twin.node.hardware import NodeSection
from twin.node.impairments import ImpairmentsSection
from twin.node.motion import Circle, Motion, Waypoints
from twin.node.panels import PanelSection
from twin.node.room import ReflectorSection, RoomSection
from twin.node.scene import Body, Scene

__all__ = [
    "Body",
    "Circle",
    "CodebookSection",
    "Event",
    "ImpairmentsSection",
    "Motion",
    "NodeSection",
    "PanelSection",
    "ReflectorSection",
    "RoomSection",
    "Scene",
    "Twin",
    "Waypoints",
]
