"""The tool bar. Each control is one call of `StationClient`."""

from collections.abc import Callable

from PySide6.QtCore import Qt
from PySide6.QtGui import QAction, QKeySequence
from PySide6.QtWidgets import QMessageBox, QSizePolicy, QToolBar, QVBoxLayout, QWidget

from gui.dialogs import ask_to_arm
from gui.inputs import Choice
from gui.labels import Line, tip
from gui.link import Link
from gui.models.controls import ALGORITHMS, NO_DESIGNER, obstacle
from gui.theme import set_tone
from twin.station import StationClient
from twin.station.protocol import HARMLESS
from twin.station.summary import source_figure, tx_figure

_TX_WIDTH = 200
_SOURCE_WIDTH = 150


class Controls(QToolBar):
    """The state of TX, the source, and a button for each command."""

    def __init__(self, link: Link, record: QAction) -> None:
        super().__init__("Controls")
        self.setObjectName("controls")
        self.setMovable(False)
        self.commands: dict[str, QAction] = {}
        self._link = link
        self._hints: dict[str, tuple[str, str]] = {}
        self._question: QMessageBox | None = None
        # First, since a narrow window hides the end of the bar.
        self.tx = Line("TX not confirmed", "transmitter")
        self.tx.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.tx.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Preferred)
        self.tx.setFixedWidth(_TX_WIDTH)
        self.addWidget(self.tx)
        self.source, self.title = Line("fdtwin", "title"), Line("", "note")
        names = QWidget()
        names.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Preferred)
        names.setMinimumWidth(_SOURCE_WIDTH)
        lines = QVBoxLayout(names)
        lines.setContentsMargins(4, 0, 4, 0)
        lines.setSpacing(0)
        lines.addWidget(self.source)
        lines.addWidget(self.title)
        self.addWidget(names)

        def sent(command: Callable[[StationClient], None]) -> Callable[[], None]:
            return lambda: link.send(command)

        self.algorithm = Choice()
        self.algorithm.setAccessibleName("Architecture")
        self.algorithm.setPlaceholderText("Architecture")
        for name, words in ALGORITHMS.items():
            self.algorithm.addItem(words, name)
        self.algorithm.activated.connect(self._switch)
        self._switching = False
        self.addWidget(self.algorithm)
        self.addSeparator()
        self._add("Pause", "Ctrl+P", "pause", "Hold or release the clock", sent(self._toggle_pause))
        self._add("Step", "Ctrl+.", "step", "Advance by one block", sent(StationClient.step))
        self._add(
            "Restart", "Ctrl+Shift+R", "restart", "Play the scene from its start", sent(StationClient.restart)
        )
        self.addSeparator()
        self._add("Redesign", "Ctrl+D", "steering", "Design new beams now", sent(StationClient.redesign_now))
        self._add("Re-acquire", "Ctrl+R", "", "Drop the tracks and search", sent(StationClient.reacquire))
        self.addSeparator()
        self.addAction(record)
        self.widgetForAction(record).setObjectName("record")
        self.addSeparator()
        # Two buttons: pressing "TX off" twice in haste must not switch it on again.
        self._add("TX on", "Ctrl+T", "steering", "Transmit", self._switch_on)
        self._add("TX off", "Esc", "steering", "Stop transmitting", self.switch_off)
        self.widgetForAction(self.commands["TX off"]).setObjectName("tx")

    def switch_off(self) -> None:
        self._link.set_tx(False)
        if self._question:
            self._question.reject()

    def redraw_tx(self, now_s: float) -> None:
        store = self._link.store
        figure = tx_figure(store.latest, store.silence_s(now_s))
        self.tx.say(f"TX {figure.value}", [figure.note])
        self.tx.setToolTip(tip(figure.note))
        set_tone(self.tx, figure.tone)

    def redraw(self, now_s: float) -> None:
        self.redraw_tx(now_s)
        store = self._link.store
        status, setup = store.latest.status, store.latest.setup
        needless = {
            "Step": "" if status.paused else "Pause first.",
            "Redesign": NO_DESIGNER if store.people else "",
            "TX on": "TX is on." if status.tx_on else self._unarmable(),
        }
        for name, action in self.commands.items():
            need, hint = self._hints[name]
            reason = obstacle(store, now_s, need) or needless.get(name, "")
            if name == "TX off" and not (setup and not setup.capabilities.steerable):
                reason = ""  # Always worth a try.
            action.setEnabled(not reason)
            action.setToolTip(tip(reason or hint))
        self.commands["Pause"].setText("Resume" if status.paused else "Pause")

        reason = obstacle(store, now_s, "architecture")
        self.algorithm.setEnabled(not reason and not self._switching)
        self.algorithm.setToolTip(tip(reason or "The twin's analog network, and so the design algorithm"))
        source = source_figure(store.latest)
        self.source.say(source.value)
        parts = [source.note]
        if setup:
            node = setup.capabilities
            parts.append(f"{node.carrier_hz / 1e9:g} GHz")
            if (frame := setup.frame).tone_axis:
                parts.append(
                    f"{frame.subcarriers} tones over {frame.subcarriers * frame.spacing_hz / 1e6:.4g} MHz"
                )
            parts.append(f"{node.tx.elements} + {node.rx.elements} elements")
            if not (self._switching or self.algorithm.view().isVisible()):
                self.algorithm.setPlaceholderText(node.tx.architecture.upper())
                self.algorithm.setCurrentIndex(self.algorithm.findData(node.tx.architecture))
        self.title.say("  ·  ".join(parts))

    def _unarmable(self) -> str:
        status = self._link.store.latest.status
        return "The link to the front end is down." if status.source == "remote" and status.link_error else ""

    def _switch_on(self) -> None:
        if self._question:
            self._question.reject()
        if terms := self._link.store.latest.status.arming:
            self._question = ask_to_arm(self.window(), terms, lambda: self._link.set_tx(True, terms))
            self._question.finished.connect(self._answered)
        else:
            self._link.set_tx(True, HARMLESS)

    def _answered(self, _result: int) -> None:
        self._question = None

    def _add(self, name: str, keys: str, need: str, hint: str, work: Callable[[], None]) -> None:
        action = self.commands[name] = self.addAction(name)
        action.setShortcut(QKeySequence(keys))
        action.triggered.connect(work)
        self._hints[name] = (need, f"{hint} ({keys})")

    def _toggle_pause(self, station: StationClient) -> None:
        station.pause(not self._link.store.latest.status.paused)

    def _switch(self, index: int) -> None:
        name = self.algorithm.itemData(index)
        self._switching = True
        self._link.send(lambda station: station.set_architecture(name), self._switched)

    def _switched(self, refusal: str) -> None:
        self._switching = False
