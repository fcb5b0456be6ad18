"""`fdtwin report`."""


def report() -> None:
    """Write a run as one HTML page."""
    raise NotImplementedError
