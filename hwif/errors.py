"""What a front end can raise. Every message names the cause and the remedy."""


class FrontEndError(Exception):
    """The device failed."""


class RefusedError(FrontEndError):
    """A request was invalid or unsafe, and nothing has changed."""


class LinkError(FrontEndError):
    """The front end cannot be reached, or has forgotten this controller. Start it again."""
