"""Checks of a front end against the contract. `hwif.conformance.suite` offers them to pytest."""

from hwif.conformance.runner import CHECKS, Result, conform

__all__ = ["CHECKS", "Result", "conform"]
