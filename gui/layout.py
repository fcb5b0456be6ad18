"""Laying the panels out by a task's plan. Each layout is remembered as the operator left it."""

from collections.abc import Mapping

from PySide6.QtCore import QByteArray, QDataStream, QSettings, Qt
from PySide6.QtWidgets import QDockWidget, QMainWindow, QTabBar

from gui.plans import TASKS, plan

# Raise this when a panel goes or is renamed: an older saved layout is then ignored.
_VERSION = 2
_SIDEBAR_WIDTH = 240
_AREA = Qt.DockWidgetArea.LeftDockWidgetArea
_ACROSS, _DOWN = Qt.Orientation.Horizontal, Qt.Orientation.Vertical


class Layouts:
    """Arranges `docks` in `window`, for operating on points until it is told otherwise."""

    def __init__(self, window: QMainWindow, docks: Mapping[str, QDockWidget]) -> None:
        self._window, self._docks = window, docks
        self.task = next(iter(TASKS))
        self._people = self._shared_out = False
        self._plan = plan(self.task, self._people)
        self._saved: dict[str, QByteArray] = {}
        self._arrange()

    def load(self, settings: QSettings) -> None:
        """Take up the layouts that `save` left."""
        for key in {plan(task, people).key for task in TASKS for people in (False, True)}:
            if isinstance(layout := settings.value(key), QByteArray):
                self._saved[key] = layout
        self._restore()

    def save(self, settings: QSettings) -> None:
        """Remember each layout that has been on show."""
        self._saved[self._plan.key] = self._window.saveState(_VERSION)
        for key, layout in self._saved.items():
            settings.setValue(key, layout)

    def follow(self, people: bool) -> None:
        """Change to the task's layout for people, or to that for points."""
        if people != self._people:
            self._people = people
            self.choose(self.task)

    def choose(self, task: str) -> None:
        """Change to the layout of one of the `TASKS`."""
        self.task = task
        if (wanted := plan(task, self._people)).key != self._plan.key:
            self._saved[self._plan.key], self._plan = self._window.saveState(_VERSION), wanted
            if not self._restore():
                self.reset()

    def reset(self) -> None:
        """Put every panel in its default place."""
        self._arrange()
        self._share_out()

    def settle(self) -> None:
        """Give the panels their shares, once the window has its size, unless a saved layout has."""
        if not self._shared_out:
            self._share_out()

    def _restore(self) -> bool:
        layout = self._saved.get(self._plan.key)
        if layout is None or not self._window.restoreState(layout, _VERSION):
            return False
        self._shared_out = True
        self._place_newcomers(layout)
        return True

    def _arrange(self) -> None:
        window, docks, chosen = self._window, self._docks, self._plan
        for dock in docks.values():
            dock.setFloating(False)
            window.removeDockWidget(dock)
            dock.show()
        # Qt leaves the tabs of a stack that is gone on show. It shows again those that it uses.
        for tabs in window.findChildren(QTabBar, options=Qt.FindChildOption.FindDirectChildrenOnly):
            tabs.hide()
        lines = [[docks[names[0]] for _, names in stacks] for _, stacks in chosen.rows]
        sidebar = [docks[name] for name in chosen.sidebar]
        columns = [*(docks[names[0]] for _, names in chosen.tall), lines[0][0], sidebar[0]]
        window.addDockWidget(_AREA, columns[0])
        splits = [(columns, _ACROSS), ([line[0] for line in lines], _DOWN), (sidebar, _DOWN)]
        for (head, *rest), direction in (*splits, *((line, _ACROSS) for line in lines)):
            for dock in reversed(rest):
                window.splitDockWidget(head, dock, direction)
        for front, *behind in chosen.stacks:
            for name in behind:
                window.tabifyDockWidget(docks[front], docks[name])
        for name in self._unplanned():
            window.tabifyDockWidget(lines[0][-1], docks[name])
            docks[name].hide()
        for front, *_ in chosen.stacks:
            docks[front].raise_()

    def _unplanned(self) -> list[str]:
        named = {*self._plan.sidebar, *(name for names in self._plan.stacks for name in names)}
        return [name for name in self._docks if name not in named]

    def _place_newcomers(self, layout: QByteArray) -> None:
        """A panel that a saved layout does not know goes behind those of its stack, or else stays closed."""
        for names in (*self._plan.stacks, *([name] for name in self._unplanned())):
            known = [self._docks[name] for name in names if _mentions(layout, name)]
            docked = [dock for dock in known if not (dock.isHidden() or dock.isFloating())]
            for dock in (self._docks[name] for name in names if self._docks[name] not in known):
                self._window.removeDockWidget(dock)
                self._window.addDockWidget(_AREA, dock)
                if docked:
                    self._window.tabifyDockWidget(docked[0], dock)
                    dock.show()

    def _share_out(self) -> None:
        self._shared_out = True
        window, chosen = self._window, self._plan
        width, height = window.width() - _SIDEBAR_WIDTH - 30, window.height() - 170
        top, *below = (self._docks[name] for name in chosen.sidebar)
        if below:
            window.resizeDocks([top, *below], [150] + [(height - 150) // len(below)] * len(below), _DOWN)
        for share, stacks in chosen.rows:
            row = [self._docks[names[0]] for _, names in stacks]
            window.resizeDocks(row, [width * part // 100 for part, _ in stacks], _ACROSS)
            window.resizeDocks(row, [height * share // 100] * len(row), _DOWN)
        for part, names in chosen.tall:
            window.resizeDocks([self._docks[names[0]]], [width * part // 100], _ACROSS)
        window.resizeDocks([top], [_SIDEBAR_WIDTH], _ACROSS)


def _mentions(layout: QByteArray, name: str) -> bool:
    written = QByteArray()
    QDataStream(written, QDataStream.OpenModeFlag.WriteOnly).writeQString(name)
    return layout.contains(written)
