"""Front ends that ship with the interface."""
