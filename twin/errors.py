"""The errors that a user's own input causes."""


class InputError(ValueError):
    """A file, key or argument is wrong. The message names it and the remedy; commands exit with 2."""


class PluginError(InputError):
    """A plug-in cannot be loaded, or has raised, hung or returned nonsense. The message names it."""
