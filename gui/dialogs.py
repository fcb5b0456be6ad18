"""Questions and refusals. None of them holds up the window's timer."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDialog, QFileDialog, QInputDialog, QMessageBox, QWidget


def ask_file(
    parent: QWidget,
    title: str,
    kinds: str,
    chosen: Callable[[Path], object],
    suffix: str = "",
    name: str = "",
) -> None:
    """With a `suffix`, a file to write. It gets that suffix, and one that exists is asked about."""

    def selected(text: str) -> None:
        # Qt adds no suffix to a name such as run0.5, and so has asked about another file.
        if not suffix or text.lower().endswith(f".{suffix}"):
            chosen(Path(text))
        elif (path := Path(f"{text}.{suffix}")).exists():
            confirm(parent, title, f"{path.name} exists. Replace it?", lambda: chosen(path))
        else:
            chosen(path)

    dialog = QFileDialog(parent, title, filter=kinds)
    # The system's own dialog would keep Esc from the console.
    dialog.setOption(QFileDialog.Option.DontUseNativeDialog)
    if suffix:
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix(suffix)
        dialog.selectFile(name)
    else:
        dialog.setFileMode(QFileDialog.FileMode.ExistingFile)
    dialog.fileSelected.connect(selected)
    _open(dialog)


def ask_text(parent: QWidget, title: str, question: str, text: str, given: Callable[[str], None]) -> None:
    dialog = QInputDialog(parent)
    dialog.setWindowTitle(title)
    dialog.setLabelText(question)
    dialog.setTextValue(text)
    dialog.textValueSelected.connect(given)
    _open(dialog)


def refuse(parent: QWidget, title: str, reason: str) -> None:
    _open(_box(parent, title, reason))


def ask_to_arm(parent: QWidget, terms: str, agreed: Callable[[], object]) -> QMessageBox:
    """Enter cancels, so that no hasty key arms a transmitter."""
    box = _box(parent, "Arm the transmitter", f"This makes {terms}.\n\nSwitch TX on?")
    box.setStandardButtons(QMessageBox.StandardButton.Yes | QMessageBox.StandardButton.Cancel)
    box.button(QMessageBox.StandardButton.Yes).setText("&Arm and transmit")
    box.setDefaultButton(QMessageBox.StandardButton.Cancel)
    box.accepted.connect(agreed)
    _open(box)
    return box


def ask_to_save(
    parent: QWidget, question: str, save: Callable[[], object], discard: Callable[[], object]
) -> QMessageBox:
    buttons = QMessageBox.StandardButton
    box = _box(parent, "Unsaved changes", question)
    box.setStandardButtons(buttons.Save | buttons.Discard | buttons.Cancel)
    box.setDefaultButton(buttons.Save)
    box.button(buttons.Discard).setText("&Discard changes")
    box.button(buttons.Save).clicked.connect(lambda: save())
    box.button(buttons.Discard).clicked.connect(lambda: discard())
    _open(box)
    return box


def confirm(parent: QWidget, title: str, question: str, agreed: Callable[[], object]) -> None:
    box = _box(parent, title, question)
    box.setStandardButtons(QMessageBox.StandardButton.Yes | QMessageBox.StandardButton.No)
    box.setDefaultButton(QMessageBox.StandardButton.No)
    box.accepted.connect(agreed)
    _open(box)


def _box(parent: QWidget, title: str, text: str) -> QMessageBox:
    box = QMessageBox(QMessageBox.Icon.Warning, title, "", parent=parent)
    box.setOption(QMessageBox.Option.DontUseNativeDialog)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(text)
    return box


def _open(dialog: QDialog) -> None:
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    # Not modal: "TX off" must stay within reach.
    dialog.setModal(False)
    dialog.show()
