"""Front ends by name, and those that ship with the interface."""

from hwif.drivers.registry import DriverError, create, names

__all__ = ["DriverError", "create", "names"]
