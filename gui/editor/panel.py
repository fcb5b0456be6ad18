"""The editor's dock and the Scene menu: new, open, save, undo and run."""

import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial
from operator import methodcaller
from pathlib import Path
from typing import TYPE_CHECKING

from PySide6.QtCore import QSettings
from PySide6.QtGui import QAction, QKeySequence, QShowEvent
from PySide6.QtWidgets import QMenu, QMessageBox

from gui.dialogs import ask_file, ask_to_save, confirm, refuse
from gui.files import SCENARIOS, bundled_menu, recent_menu
from gui.labels import tip
from gui.link import Link
from gui.models.controls import obstacle
from gui.models.recent import Recent
from gui.panels.base import Panel
from gui.theme import Theme
from twin.station import Status

if TYPE_CHECKING:
    from gui.editor.workspace import Workspace
    from twin.scenario import Draft

_LEFT_OUT = " What is marked in red is not in it."


class EditorPanel(Panel):
    """Edits one `twin.scenario.Draft`. Its widgets, and the schema, are loaded when they are first needed."""

    def __init__(self, link: Link, settings: QSettings | None) -> None:
        super().__init__(link, "Scene")
        self.commands: dict[str, QAction] = {}
        self._recent = Recent(settings)
        self._question: QMessageBox | None = None
        self._files = ExitStack()
        self._starting = False
        self.bundled = bundled_menu("Open &bundled", self, self._open)
        self.recent = recent_menu(
            "Open &recent", self, self._recent, lambda _, path: self._open(path), "scenario"
        )
        self._add("New", "&New scene", "Ctrl+N", "Start an empty scene", partial(self._open, None))
        self._add("Open", "&Open…", "", "Edit a scenario file", self._ask_to_open)
        self._add_menu("Bundled", self.bundled, "Start from a bundled scenario")
        self._add_menu("Recent", self.recent, "Edit a recent scenario")
        hint = "Start from the running scenario, with its present limits"
        self._add("From running", "Start from the r&unning scenario", "", hint, self._from_running)
        self._add("Save", "&Save scene", "Ctrl+Shift+S", "Save the scene", self._save)
        self._add("Save as", "Save scene &as…", "", "Save the scene under a new name", self._save_as)
        self._add("Undo", "Undo", "Ctrl+Z", "Take the last edit back", partial(self._step, "undo"))
        self._add("Redo", "Redo", "Ctrl+Shift+Z", "Make that edit again", partial(self._step, "redo"))
        self._add("Run", "Run this scene", "F5", "Run the scene on the twin, saved or not", self._run)
        for name in ("Undo", "Redo", "Save", "Save as", "Run"):
            self.commands[name].setEnabled(False)

    @cached_property
    def workspace(self) -> "Workspace":
        from gui.editor.workspace import Workspace

        workspace = Workspace(self.commands)
        workspace.restyle(self.theme)
        workspace.editing.changed.connect(self._enable)
        self.body.addWidget(workspace)
        for name in ("Save", "Save as", "Run"):
            self.commands[name].setEnabled(True)
        return workspace

    def may_close(self) -> bool:
        """Whether the window may close now. If not, it is closed once the work is saved or given up."""
        if not self._built:
            return True
        self.workspace.form.flush()
        if not (self.workspace.editing.busy or self.workspace.editing.now.modified):
            return True
        self._after_saving(self.window().close)
        return False

    def showEvent(self, event: QShowEvent) -> None:
        self.workspace.show()

    def redraw(self) -> None:
        """Nothing here follows the telemetry."""

    def restyle(self, theme: Theme) -> None:
        super().restyle(theme)
        if self._built:
            self.workspace.restyle(theme)

    def release(self) -> None:
        if self._built:
            self.workspace.editing.close()
        self._files.close()

    @property
    def _built(self) -> bool:
        return "workspace" in vars(self)

    def _add(self, name: str, words: str, keys: str, hint: str, work: Callable[[], object]) -> None:
        action = self.commands[name] = QAction(words, self)
        action.setIconText(name)
        action.setShortcut(QKeySequence(keys))
        action.setToolTip(tip(f"{hint} ({keys})" if keys else hint))
        action.triggered.connect(lambda: work())

    def _add_menu(self, name: str, menu: QMenu, hint: str) -> None:
        action = self.commands[name] = menu.menuAction()
        action.setIconText(f"{name} ▾")
        action.setToolTip(tip(hint))

    def _enable(self) -> None:
        now = self.workspace.editing.now
        self.commands["Undo"].setEnabled(now.can_undo)
        self.commands["Redo"].setEnabled(now.can_redo)

    def _step(self, way: str) -> None:
        self.workspace.form.revert()
        self.workspace.edit(methodcaller(way))

    def _settled(self, work: Callable[[], object]) -> None:
        """Do `work` once all that was typed or drawn is in the draft."""
        self.workspace.form.flush()
        self.workspace.editing.then(work)

    def _after_saving(self, work: Callable[[], object]) -> None:
        """Do `work`, which drops the draft, once that is saved or the operator has given it up."""

        def ask() -> None:
            now = self.workspace.editing.now
            if self._question:
                self._question.close()
            if not now.modified:
                work()
                return
            question = f"The scene {now.name} has changes that are not saved."
            self._question = ask_to_save(self.window(), question, partial(self._save, work), work)
            self._question.finished.connect(lambda: setattr(self, "_question", None))

        self._settled(ask)

    def _ask_to_open(self) -> None:
        ask_file(self.window(), "Edit scenario", SCENARIOS, self._open)

    def _open(self, path: Path | None) -> None:
        from twin.scenario import Draft

        self._after_saving(lambda: self._replace(lambda: Draft(path)))

    def _replace(self, make: Callable[[], "Draft"]) -> None:
        workspace = self.workspace

        def done(_: object, fault: str) -> None:
            now = workspace.editing.now
            workspace.say(
                f"Not opened. {fault}" if fault else f"Editing {now.path or now.name}.", bool(fault)
            )
            if not fault:
                workspace.form.revert()
                workspace.tools["Select"].trigger()
                workspace.plan.fit()
                if now.path:
                    self._recent.add("scenario", now.path)

        workspace.editing.do(lambda _: make(), done)

    def _from_running(self) -> None:
        from twin.scenario import Draft

        if reason := obstacle(self.store, time.monotonic(), "controller"):
            self.workspace.say(f"Not opened. {reason}", True)
            return
        name = Path(self.store.latest.status.scenario).stem.lstrip(".") or "running"
        path = Path(self._files.enter_context(tempfile.TemporaryDirectory(prefix="fdtwin-")), "running.toml")

        def make() -> Draft:
            draft = Draft(path)
            draft.name, draft.path = name, None
            return draft

        def saved(reason: str) -> None:
            if reason:
                self.workspace.say(f"Not opened. {reason}", True)
            else:
                self._after_saving(lambda: self._replace(make))

        self.link.send(lambda station: station.save_scenario(path), saved, slow=True)

    def _save(self, then: Callable[[], object] | None = None) -> None:
        self._settled(
            lambda: self._write(then, None) if self.workspace.editing.now.path else self._save_as(then)
        )

    def _save_as(self, then: Callable[[], object] | None = None) -> None:
        now = self.workspace.editing.now
        name = str(now.path or now.name)
        ask_file(self.window(), "Save scene as", SCENARIOS, partial(self._write, then), "toml", name)

    def _write(self, then: Callable[[], object] | None, path: Path | None) -> None:
        """A `path` comes from the dialog, which has asked about replacing it."""
        workspace = self.workspace

        def done(_: object, fault: str) -> None:
            if fault or (saved := workspace.editing.now.path) is None:
                workspace.say(f"Not saved. {fault}", True)
                if not self.on_show:
                    refuse(self.window(), "Not saved", fault)
                return
            workspace.say(f"Saved {saved}.{_LEFT_OUT if workspace.form.refused else ''}")
            self._recent.add("scenario", saved)
            if then:
                then()

        workspace.form.flush()
        workspace.editing.do(methodcaller("save", path, overwrite=path is not None), done)

    def _run(self, agreed: str = "") -> None:
        """`agreed` is what the operator has accepted to lose. If that has changed, they are asked again."""
        workspace = self.workspace
        files = self._files.enter_context(ExitStack())

        def written(path: Path, fault: str) -> None:
            now = workspace.editing.now
            losses = _losses(self.store.latest.status, now.scenario.calibration is not None)
            busy = "The scene is being started." if self._starting else ""
            if (
                reason := fault
                or now.obstacle
                or busy
                or obstacle(self.store, time.monotonic(), "controller")
            ):
                files.close()
                workspace.say(f"Not run. {reason}", True)
            elif losses and losses != agreed:
                files.close()
                confirm(self.window(), "Run this scene", f"{losses}\n\nRun it?", partial(self._run, losses))
            else:
                self._starting = True
                workspace.say(f"Starting {now.name}…")
                self.link.send(
                    lambda station: station.open_scenario(path), partial(opened, now.name), slow=True
                )

        def opened(name: str, reason: str) -> None:
            self._starting = False
            files.close()
            running = (
                f"{name} is running. Watch it under Operate.{_LEFT_OUT if workspace.form.refused else ''}"
            )
            workspace.say(f"Not run. {reason}" if reason else running, bool(reason))

        workspace.form.flush()
        workspace.editing.do(lambda draft: files.enter_context(draft.as_file()), written)


def _losses(status: Status, calibrated: bool) -> str:
    """What running a scene on the twin would end."""
    found = []
    if status.source == "remote":
        found.append(
            f"The scene runs on the twin, so the front end at {status.front_end} is stopped and left."
        )
    if status.recording:
        found.append(f"The recording {status.recording} is ended and saved.")
    if status.calibration and not calibrated:
        found.append(f"The scene has no calibration, so the one in force ({status.calibration}) is dropped.")
    return "\n".join(found)
