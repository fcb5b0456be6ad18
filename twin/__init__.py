"""A digital twin of a sub-THz full-duplex node, and the controller that drives it."""

from twin.errors import InputError, PluginError

__all__ = ["InputError", "PluginError"]
