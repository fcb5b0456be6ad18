"""The failure that is neither the user's input nor one trial's."""


class ClusterError(RuntimeError):
    """The Dask cluster cannot be reached, or broke down. Commands exit with 3."""
