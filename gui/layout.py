"""Where the panels lie. There is one layout for points and one for people, and each is remembered."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from PySide6.QtCore import QByteArray, QDataStream, QSettings, Qt
from PySide6.QtWidgets import QDockWidget, QMainWindow, QTabBar

from gui import panels

_Stack: TypeAlias = tuple[int, Sequence[str]]
"""A share of the width, and the panels that lie there behind one another."""

# Raise this when a panel goes or is renamed: an older saved layout is then ignored.
_VERSION = 2
_KEYS = {False: "layout", True: "layout-people"}
_SIDEBAR_WIDTH = 240
_AREA = Qt.DockWidgetArea.LeftDockWidgetArea
_ACROSS, _DOWN = Qt.Orientation.Horizontal, Qt.Orientation.Vertical

# For people the room takes the whole height, and what only serves the designer starts closed.
_ROOM: _Stack = (43, ("above", "side", "close-up"))
_BESIDE_THE_ROOM = (
    (55, ((57, ("micro-doppler", "range-doppler", "range", "beams", "beams2", "weights", "music", "area")),)),
    (45, ((30, ("peb",)), (27, ("rate", "si", "doppler")))),
)
_CLOSED_FOR_PEOPLE = ("beams2", "weights", "music", "area", "doppler", "redesign")


class Layouts:
    """Arranges `docks` in `window`, as for points until `follow` says otherwise."""

    def __init__(self, window: QMainWindow, docks: Mapping[str, QDockWidget]) -> None:
        self._window, self._docks = window, docks
        self._people = self._shared_out = False
        self._saved: dict[bool, QByteArray] = {}
        self._arrange()

    def load(self, settings: QSettings) -> None:
        """Take up the layouts that `save` left."""
        for people, key in _KEYS.items():
            if isinstance(layout := settings.value(key), QByteArray):
                self._saved[people] = layout
        self._restore()

    def save(self, settings: QSettings) -> None:
        """Remember each layout that has been on show."""
        self._saved[self._people] = self._window.saveState(_VERSION)
        for people, layout in self._saved.items():
            settings.setValue(_KEYS[people], layout)

    def follow(self, people: bool) -> None:
        """Change to the layout for people, or to that for points."""
        if people != self._people:
            self._saved[self._people], self._people = self._window.saveState(_VERSION), people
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

    def _plan(self) -> tuple[Sequence[_Stack], Sequence[tuple[int, Sequence[_Stack]]]]:
        """The stacks of the whole height, and the rows beside them with their shares of it."""
        return ((_ROOM,), _BESIDE_THE_ROOM) if self._people else ((), panels.LAYOUT)

    def _stacks(self) -> list[Sequence[str]]:
        tall, rows = self._plan()
        return [names for _, names in (*tall, *(stack for _, stacks in rows for stack in stacks))]

    def _restore(self) -> bool:
        layout = self._saved.get(self._people)
        if layout is None or not self._window.restoreState(layout, _VERSION):
            return False
        self._shared_out = True
        self._place_newcomers(layout)
        return True

    def _arrange(self) -> None:
        window, docks, (tall, rows) = self._window, self._docks, self._plan()
        for dock in docks.values():
            dock.setFloating(False)
            window.removeDockWidget(dock)
            dock.show()
        # Qt leaves the tabs of a stack that is gone on show. It shows again those that it uses.
        for tabs in window.findChildren(QTabBar, options=Qt.FindChildOption.FindDirectChildrenOnly):
            tabs.hide()
        lines = [[docks[names[0]] for _, names in stacks] for _, stacks in rows]
        sidebar = [docks[name] for name in panels.SIDEBAR]
        columns = [*(docks[names[0]] for _, names in tall), lines[0][0], sidebar[0]]
        window.addDockWidget(_AREA, columns[0])
        splits = [(columns, _ACROSS), ([line[0] for line in lines], _DOWN), (sidebar, _DOWN)]
        for (head, *rest), direction in (*splits, *((line, _ACROSS) for line in lines)):
            for dock in reversed(rest):
                window.splitDockWidget(head, dock, direction)
        for front, *behind in self._stacks():
            for name in behind:
                window.tabifyDockWidget(docks[front], docks[name])
            docks[front].raise_()
        for name in _CLOSED_FOR_PEOPLE if self._people else ():
            docks[name].hide()

    def _place_newcomers(self, layout: QByteArray) -> None:
        """A panel that a saved layout does not know goes behind those of its stack, or else stays closed."""
        for names in self._stacks():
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
        window, (tall, rows) = self._window, self._plan()
        width, height = window.width() - _SIDEBAR_WIDTH - 30, window.height() - 170
        top, *below = (self._docks[name] for name in panels.SIDEBAR if not self._docks[name].isHidden())
        window.resizeDocks([top, *below], [150] + [(height - 150) // len(below)] * len(below), _DOWN)
        for share, stacks in rows:
            row = [self._docks[names[0]] for _, names in stacks]
            window.resizeDocks(row, [width * part // 100 for part, _ in stacks], _ACROSS)
            window.resizeDocks(row, [height * share // 100] * len(row), _DOWN)
        for part, names in tall:
            window.resizeDocks([self._docks[names[0]]], [width * part // 100], _ACROSS)
        window.resizeDocks([top], [_SIDEBAR_WIDTH], _ACROSS)


def _mentions(layout: QByteArray, name: str) -> bool:
    written = QByteArray()
    QDataStream(written, QDataStream.OpenModeFlag.WriteOnly).writeQString(name)
    return layout.contains(written)
