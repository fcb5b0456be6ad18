"""A recording's timeline, and the Playback menu. Each control is one call of `StationClient`."""

import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtGui import QAction, QKeySequence
from PySide6.QtWidgets import QMenu, QSizePolicy, QToolBar, QToolButton

from gui.dialogs import ask_file, ask_text, refuse
from gui.inputs import Choice
from gui.labels import Line, tip
from gui.link import Link
from gui.models.controls import obstacle
from gui.panels.scrubber import Scrubber, clock
from twin.station import Bookmark, StationClient
from twin.station.protocol import RECENT_S

SAVE_RECENT = f"Save the last {RECENT_S:g} s"
_SPEEDS = (0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
_REDRAW_S = 0.05
_SKIP_S = 5.0
_MENU_LETTERS = 60


class Timeline(QToolBar):
    """It is on show only while a recording plays."""

    def __init__(self, link: Link) -> None:
        super().__init__("Timeline")
        self.setObjectName("timeline")
        self.setMovable(False)
        self.commands: dict[str, QAction] = {}
        self._link, self._store = link, link.store
        self._hints: dict[str, str] = {}
        self._drawn_s = -math.inf
        self._stepping = False

        self._add("Play", "Ctrl+Space", "Play or pause the recording", self._toggle)
        self._add("Step back", "Ctrl+[", "Go back by one batch of blocks", partial(self._step, -1))
        self._add("Step on", "Ctrl+]", "Go on by one batch of blocks", partial(self._step, 1))
        self._add(f"Back {_SKIP_S:g} s", "Alt+Left", "Skip back", partial(self._skip, -_SKIP_S))
        self._add(f"On {_SKIP_S:g} s", "Alt+Right", "Skip on", partial(self._skip, _SKIP_S))
        self._add("Go to time…", "Ctrl+G", "Type the time to go to", self._ask_time)
        self._add("Add bookmark…", "Ctrl+B", "Mark this moment, with a note", self._ask_note)
        self.bookmarks = QMenu("Bookmarks", self)
        self.bookmarks.aboutToShow.connect(self._list_bookmarks)
        self.commands["Bookmarks"] = self.bookmarks.menuAction()
        self._hints["Bookmarks"] = "Go to a bookmark, change its note or remove it"
        self._add(
            f"{SAVE_RECENT}…", "Ctrl+Shift+E", "Keep what has just happened, as a recording", self._save
        )

        for name in ("Step back", "Play", "Step on"):
            self.addAction(self.commands[name])
        letters = self.fontMetrics().horizontalAdvance
        self.widgetForAction(self.commands["Play"]).setFixedWidth(letters("Pause") + 34)
        self.speed = Choice()
        self.speed.setAccessibleName("Speed")
        self.speed.setToolTip(tip("The speed. A recording plays no faster than it can be sensed."))
        for speed in _SPEEDS:
            self.speed.addItem(f"{speed:g} ×", speed)
        self.speed.activated.connect(self._set_speed)
        self.addWidget(self.speed)
        self.scrubber = Scrubber()
        self.scrubber.sought.connect(link.go_to)
        self.addWidget(self.scrubber)
        self.position, self.progress = Line(), Line("", "note")
        for line, widest in ((self.position, "0000.00 s of 0000.00 s"), (self.progress, "Going there: 100%")):
            line.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Preferred)
            line.setFixedWidth(letters(widest) + 4)
            line.setAlignment(Qt.AlignmentFlag.AlignCenter)
            self.addWidget(line)
        self.addAction(self.commands["Add bookmark…"])
        self.addAction(self.commands["Bookmarks"])
        if isinstance(button := self.widgetForAction(self.commands["Bookmarks"]), QToolButton):
            button.setPopupMode(QToolButton.ToolButtonPopupMode.InstantPopup)
        self.hide()

    def redraw(self, now_s: float) -> None:
        status, timeline = self._store.latest.status, self._store.latest.timeline
        # Each time, since a task's saved layout brings back what was on show then.
        if self.isHidden() == (timeline is not None):
            self.setVisible(timeline is not None)
        if now_s - self._drawn_s < _REDRAW_S:
            return
        self._drawn_s = now_s
        for name, action in self.commands.items():
            reason = obstacle(self._store, now_s, "recent" if name.startswith(SAVE_RECENT) else "timeline")
            action.setEnabled(not reason)
            action.setToolTip(tip(reason or self._hints[name]))
        if timeline is None:
            return
        for control in (self.scrubber, self.speed):
            control.setEnabled(self.commands["Play"].isEnabled())
        self.commands["Play"].setText("Play" if status.paused or status.ended else "Pause")
        if not self.speed.view().isVisible():
            self.speed.setPlaceholderText(f"{timeline.speed:g} ×")
            self.speed.setCurrentIndex(self.speed.findData(timeline.speed))
        self.scrubber.show_at(timeline, self._position_s)
        self.position.say(f"{clock(self._position_s)} of {clock(timeline.end_s)}")
        seeking = timeline.seeking_s is not None
        goal_s = self._position_s if seeking else timeline.end_s
        if timeline.indexed_s >= goal_s:
            self.progress.say("Going there…" if seeking else "Ended" if status.ended else "")
        else:
            share = (timeline.indexed_s - timeline.start_s) / (goal_s - timeline.start_s)
            self.progress.say(
                f"{'Going there' if seeking else 'Indexed'}: {math.floor(100 * share)}%",
                ["A seek is quick within the thick part of the line. The rest has yet to be sensed."],
            )

    @property
    def _position_s(self) -> float:
        """Where the recording is, or is going."""
        latest = self._store.latest
        if latest.timeline is None or latest.timeline.seeking_s is None:
            return latest.status.elapsed_s
        return min(max(latest.timeline.seeking_s, latest.timeline.start_s), latest.timeline.end_s)

    def _add(self, name: str, keys: str, hint: str, work: Callable[[], None]) -> None:
        action = self.commands[name] = QAction(name, self)
        action.setShortcut(QKeySequence(keys))
        action.triggered.connect(lambda: work())
        self._hints[name] = f"{hint} ({keys})"

    def _toggle(self) -> None:
        status = self._store.latest.status
        if status.ended:
            self._link.send(StationClient.restart)
        self._link.send(lambda station: station.pause(not (status.paused or status.ended)))

    def _step(self, batches: int) -> None:
        def stepped(_refusal: str) -> None:
            self._stepping = False

        # A key that is held down must not queue steps for long after it is let go.
        if not self._stepping:
            self._stepping = True
            self._link.send(lambda station: station.step_by(batches), stepped, slow=True)

    def _skip(self, by_s: float) -> None:
        self._link.go_to(self._position_s + by_s)

    def _set_speed(self, index: int) -> None:
        self._link.send(lambda station: station.set_speed(_SPEEDS[index]))

    def _send(self, failure: str, command: Callable[[StationClient], None], slow: bool = False) -> None:
        def answered(reason: str) -> None:
            if reason:
                refuse(self.window(), failure, reason)

        self._link.send(command, answered, slow=slow)

    def _ask_time(self) -> None:
        def given(text: str) -> None:
            try:
                self._link.go_to(float(text.strip().removesuffix("s").replace(",", ".")))
            except ValueError:
                refuse(
                    self.window(), "Go to time", f"{text!r:.40} is not a time. Give seconds, such as 12.5."
                )

        ask_text(
            self.window(), "Go to time", "Seconds on the charts' clock", f"{self._position_s:.2f}", given
        )

    def _ask_note(self, bookmark: Bookmark | None = None) -> None:
        # The moment is that of the click, however long the note takes to type.
        at_s, note = (bookmark.elapsed_s, bookmark.note) if bookmark else (self._position_s, "")

        def given(text: str) -> None:
            self._send("No bookmark", lambda station: station.add_bookmark(text, at_s))

        ask_text(self.window(), "Bookmark", f"A note for {clock(at_s)}", note, given)

    def _remove(self, bookmark: Bookmark) -> None:
        self._send("Not removed", lambda station: station.remove_bookmark(bookmark.elapsed_s))

    def _list_bookmarks(self) -> None:
        menu, timeline = self.bookmarks, self._store.latest.timeline
        for submenu in menu.findChildren(QMenu):
            submenu.deleteLater()
        menu.clear()
        if not (timeline and timeline.bookmarks):
            menu.addAction("There are no bookmarks yet").setEnabled(False)
            return
        for bookmark in timeline.bookmarks:
            _entry(menu, bookmark, lambda chosen: self._link.go_to(chosen.elapsed_s))
        menu.addSeparator()
        for title, work in (("Change a note", self._ask_note), ("Remove", self._remove)):
            submenu = menu.addMenu(title)
            for bookmark in timeline.bookmarks:
                _entry(submenu, bookmark, work)

    def _save(self) -> None:
        def chosen(path: Path) -> None:
            self._send(
                "Not saved", lambda station: station.save_recent(path, overwrite=True, held=True), slow=True
            )

        # What has just happened would slip out of memory while a name is typed.
        self._link.send(StationClient.hold_recent)
        ask_file(
            self.window(),
            SAVE_RECENT,
            "Recordings (*.sigmf-meta)",
            chosen,
            "sigmf-meta",
            time.strftime("last-%Y%m%d-%H%M%S"),
        )


def _entry(menu: QMenu, bookmark: Bookmark, work: Callable[[Bookmark], None]) -> None:
    note = bookmark.note if len(bookmark.note) <= _MENU_LETTERS else bookmark.note[: _MENU_LETTERS - 1] + "…"
    # A lone ampersand would be taken for a key's mark.
    menu.addAction(f"{clock(bookmark.elapsed_s)}   {note.replace('&', '&&')}").triggered.connect(
        lambda: work(bookmark)
    )
