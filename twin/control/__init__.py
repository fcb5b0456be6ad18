"""The controller: the loop, its states and what it reports."""

from twin.control.controller import Controller
from twin.control.records import Notice, Redesign, State, Update
from twin.control.settings import DesignSection, FrameSection, Settings

__all__ = ["Controller", "DesignSection", "FrameSection", "Notice", "Redesign", "Settings", "State", "Update"]
