import contextlib

import pytest

import hwif
from tests.hwif.fake import served


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def connect(stack):
    """Gives a client of an endpoint, or of a new server for a driver."""

    def connect(target, keys=None, **options):
        if not isinstance(target, str):
            target = stack.enter_context(served(target, **options)).endpoint
        return stack.enter_context(hwif.Client(target, keys=keys, connect_timeout_s=20))

    return connect
