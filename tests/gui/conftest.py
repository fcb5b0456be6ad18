from contextlib import ExitStack, contextmanager

import pytest
from PySide6.QtCore import QEvent

from gui.window import Console
from tests.station.rig import PATIENCE_S
from twin.control.settings import FrameSection
from twin.node.hardware import NodeSection
from twin.scenario import Scenario
from twin.station import Setup


@pytest.fixture(scope="session")
def console_on(qapp):
    @contextmanager
    def opened(endpoint, settings=None):
        console = Console(endpoint, settings)
        console.resize(1366, 768)
        console.show()
        try:
            yield console
        finally:
            # Windows that are left about would be restyled with each new one.
            console.close()
            console.deleteLater()
            qapp.sendPostedEvents(None, QEvent.Type.DeferredDelete)

    return opened


@pytest.fixture
def open_console(console_on):
    with ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(console_on(*arguments))


@pytest.fixture
def wait(qtbot):
    return lambda condition: qtbot.waitUntil(lambda: bool(condition()), timeout=1000 * PATIENCE_S)


@pytest.fixture(scope="session")
def setup_of():
    def made(architecture="fcps"):
        capabilities = Scenario(format=1, node=NodeSection(architecture=architecture)).twin().capabilities()
        return Setup(
            capabilities, FrameSection().fitted(capabilities), (1.5, 6.0), (40.0, 90.0), (30.0, 150.0)
        )

    return made
