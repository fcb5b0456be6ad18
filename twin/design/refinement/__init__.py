"""Descent on the hardware's own phases, from any start."""
