"""The error that a user's own input causes."""


class InputError(ValueError):
    """A file, key or argument is wrong. The message names it and the remedy; commands exit with 2."""
