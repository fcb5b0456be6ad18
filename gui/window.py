"""The main window: docks, menus, and the one timer that drives every panel."""

import math
import time
from pathlib import Path

from PySide6.QtCore import QByteArray, QSettings, Qt, QTimer
from PySide6.QtGui import QAction, QActionGroup, QCloseEvent, QIcon, QKeySequence, QShowEvent
from PySide6.QtWidgets import QApplication, QDockWidget, QMainWindow, QMenu, QTabWidget, QToolBar

from gui import guide, panels, theme
from gui.controls import Controls
from gui.editor.panel import EditorPanel
from gui.files import Files
from gui.headline import Headline
from gui.inputs import Escape
from gui.labels import Label, Line
from gui.layout import Layouts
from gui.link import Link
from gui.reporting import Reporting
from gui.tasks import Tasks
from gui.timeline import Timeline
from twin.bundled import resource
from twin.station.summary import warnings

SIZE = (1600, 900)
_FRAME_MS = 15
_WORDS_S = 0.25
_WARNING_S = 5.0


class Console(QMainWindow):
    """Watches the station at `endpoint`. With `settings`, the layout and the theme are remembered there."""

    def __init__(self, endpoint: str, settings: QSettings | None = None) -> None:
        super().__init__()
        self.link = Link(endpoint)
        self.editor = EditorPanel(self.link, settings)
        self.panels = panels.build(self.link) | {"editor": self.editor}
        self.docks = {name: self._dock(name, panel) for name, panel in self.panels.items()}
        self.files = Files(self.link, self, settings)
        self.timeline, self.reporting = Timeline(self.link), Reporting(self.link, self)
        self.tasks = Tasks(self.choose_task)
        self.controls = Controls(self.link, self.files.commands["Record"])
        self.headline = Headline()
        self.warning = Line()
        self.theme_name = "dark"
        self._where, self._clock = Label(), Line()
        self._settings = settings
        self._worded_s = -math.inf
        self._followed = 0
        self._escape = Escape(self, self.controls.switch_off)

        self.setWindowTitle("fdtwin")
        self.setWindowIcon(QIcon(str(resource("icon.svg"))))
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.NoContextMenu)
        self.setDockOptions(self.DockOption.AllowNestedDocks | self.DockOption.AllowTabbedDocks)
        self.setTabPosition(Qt.DockWidgetArea.AllDockWidgetAreas, QTabWidget.TabPosition.South)
        self.setContentsMargins(6, 0, 6, 0)
        figures = QToolBar("Headline")
        figures.setObjectName("headline")
        figures.setMovable(False)
        figures.addWidget(self.headline)
        self.addToolBar(self.controls)
        self.addToolBarBreak()
        self.addToolBar(figures)
        self.addToolBar(Qt.ToolBarArea.BottomToolBarArea, self.timeline)
        self.statusBar().setSizeGripEnabled(False)
        self.statusBar().addWidget(self.warning, 1)
        self._clock.setFixedWidth(self._clock.fontMetrics().horizontalAdvance("00000.0 s"))
        self._clock.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        for label in (self._where, self._clock):
            self.statusBar().addPermanentWidget(label)
        self._themes = QActionGroup(self)
        # The system's own menus would keep Esc from the console.
        self.menuBar().setNativeMenuBar(False)
        self.menuBar().setCornerWidget(self.tasks)
        self._fill_menus()

        self.resize(*SIZE)
        self.layouts = Layouts(self, self.docks)
        self.set_theme(str(settings.value("theme")) if settings else "dark")
        if settings:
            if isinstance(geometry := settings.value("geometry"), QByteArray):
                self.restoreGeometry(geometry)
                self.layouts.load(settings)
            else:
                self.resize(self.size().boundedTo(self.screen().availableSize()))
        self._timer = QTimer(self, interval=_FRAME_MS, timerType=Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self.tick)
        self._timer.start()

    def tick(self) -> None:
        on_show = [panel for panel in self.panels.values() if panel.on_show]
        self.link.poll({topic for panel in on_show for topic in panel.extras})
        if setup := self.link.store.latest.setup:
            self.layouts.follow(setup.people)
        now_s = time.monotonic()
        for panel in on_show:
            panel.tick(now_s)
        self.timeline.redraw(now_s)
        self._follow_the_chosen_track()
        if now_s - self._worded_s >= _WORDS_S:
            self._worded_s = now_s
            self.controls.redraw(now_s)
            self.files.redraw(now_s)
            self.reporting.redraw(now_s)
            self.tasks.redraw(self.link.store, now_s)
            self.headline.redraw(self.link.store, now_s)
            self._redraw_status(now_s)

    def choose_task(self, task: str) -> None:
        """Lay the panels out for "Operate", "Signal", "Review" or "Set up"."""
        self.layouts.choose(task)
        self.tasks.commands[task].setChecked(True)

    def set_theme(self, name: str) -> None:
        self.theme_name = name if name in theme.THEMES else "dark"
        colours = theme.THEMES[self.theme_name]
        QApplication.setPalette(theme.palette(colours))
        self.setStyleSheet(theme.style_sheet(colours))
        for panel in self.panels.values():
            panel.restyle(colours)
        for action in self._themes.actions():
            action.setChecked(action.data() == self.theme_name)

    def reset_layout(self) -> None:
        self.layouts.reset()

    def reset_zoom(self) -> None:
        for panel in self.panels.values():
            if isinstance(panel, panels.PlotPanel):
                panel.plot.reset_zoom()

    def showEvent(self, event: QShowEvent) -> None:
        self.layouts.settle()

    def closeEvent(self, event: QCloseEvent) -> None:
        if not self._timer.isActive():
            return
        if event.spontaneous() and not self._may_close():
            event.ignore()
            return
        self._timer.stop()
        self.reporting.release()
        self._escape.release()
        if self._settings:
            self._settings.setValue("theme", self.theme_name)
            self._settings.setValue("geometry", self.saveGeometry())
            self.layouts.save(self._settings)
        for panel in self.panels.values():
            panel.release()
        self.link.close()

    def _may_close(self) -> bool:
        """Asked only when the operator closes the window. TX goes off at once, whatever the answer."""
        if self.editor.may_close():
            return True
        self.controls.switch_off()
        return False

    def _follow_the_chosen_track(self) -> None:
        store = self.link.store
        track = store.chosen.id if store.chosen and store.chosen is not store.tracks[0] else 0
        if track != self._followed:
            self._followed = track
            self.link.send(lambda station: station.choose_track(track))

    def _redraw_status(self, now_s: float) -> None:
        store, endpoint = self.link.store, self.link.endpoint
        status, setup = store.latest.status, store.latest.setup
        if self.link.problem:
            found = [self.link.problem]
        elif store.connected(now_s):
            found = warnings(store.latest)
        else:
            found = [f"No controller answers at {endpoint}. The console attaches as soon as one runs there."]
        # In turn: side by side, the later ones would be cut off.
        turn = int(now_s / _WARNING_S) % (len(found) or 1)
        count = f"{turn + 1} of {len(found)}: " if len(found) > 1 else ""
        self.warning.say(f"⚠ {count}{found[turn]}" if found else "No warnings", found)
        theme.set_tone(self.warning, "warn" if found else "plain")
        # A warning needs the room more.
        parts = [f"Recording {Path(status.recording).name[:40]}"] if status.recording else []
        if not found:
            if setup and status.front_end and not status.recording:
                parts.append(f"{setup.capabilities.name[:40]} at {status.front_end}")
            parts.append(f"Controller at {endpoint}")
        self._where.setText("   ".join(parts))
        self._clock.say(f"{status.time_s:.1f} s" if status.blocks else "")

    def _show(self, task: str, name: str) -> None:
        if not self.panels[name].on_show:
            self.choose_task(task)
            self.docks[name].show()
            self.docks[name].raise_()

    def _dock(self, name: str, panel: panels.Panel) -> QDockWidget:
        dock = QDockWidget(panel.title, self)
        dock.setObjectName(name)
        dock.setWidget(panel)
        return dock

    def _fill_menus(self) -> None:
        names = ("&File", "&Node", "&Scene", "&Playback", "&View", "&Help")
        file, node, scene, playback, view, help_menu = (self.menuBar().addMenu(name) for name in names)
        self.files.fill(file)
        for menu, commands in (
            (file, self.reporting.commands),
            (node, self.controls.commands),
            (scene, self.editor.commands),
            (playback, self.timeline.commands),
            (view, self.tasks.commands),
            (help_menu, guide.commands(self)),
        ):
            menu.addActions(list(commands.values()))
            menu.setToolTipsVisible(True)
        scene.triggered.connect(lambda: self._show("Set up", "editor"))
        node.addSeparator()
        node.addAction("&Calibrate…").triggered.connect(lambda: self._show("Set up", "calibration"))
        file.addSeparator()
        _item(file, "&Quit", "Ctrl+Q").triggered.connect(lambda: self._may_close() and self.close())
        view.addSeparator()
        view.addMenu("&Panels").addActions([dock.toggleViewAction() for dock in self.docks.values()])
        view.addSeparator()
        for name in theme.THEMES:
            action = self._themes.addAction(view.addAction(f"{name.capitalize()} theme"))
            action.setCheckable(True)
            action.setData(name)
        self._themes.triggered.connect(lambda action: self.set_theme(action.data()))
        view.addSeparator()
        _item(view, "Reset &zoom", "Ctrl+0").triggered.connect(self.reset_zoom)
        _item(view, "Reset &layout", "Ctrl+Shift+0").triggered.connect(self.reset_layout)
        _item(view, "&Full screen", "F11").triggered.connect(
            lambda: self.setWindowState(self.windowState() ^ Qt.WindowState.WindowFullScreen)
        )


def _item(menu: QMenu, words: str, keys: str) -> QAction:
    action = menu.addAction(words)
    action.setShortcut(QKeySequence(keys))
    return action
