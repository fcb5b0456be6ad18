"""Placeholder."""


class Reference:
    pass
