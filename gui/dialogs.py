"""Questions and refusals. None of them holds up the window's timer."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDialog, QFileDialog, QInputDialog, QMessageBox, QWidget


def ask_file(
    parent: QWidget, title: str, kinds: str, chosen: Callable[[Path], None], suffix: str = "", name: str = ""
) -> None:
    """With a `suffix`, a file to write, and the dialog asks before it names one that exists."""
    dialog = QFileDialog(parent, title, filter=kinds)
    if suffix:
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix(suffix)
        dialog.selectFile(name)
    else:
        dialog.setFileMode(QFileDialog.FileMode.ExistingFile)
    dialog.fileSelected.connect(lambda path: chosen(Path(path)))
    _open(dialog)


def ask_text(parent: QWidget, title: str, question: str, text: str, given: Callable[[str], None]) -> None:
    dialog = QInputDialog(parent)
    dialog.setWindowTitle(title)
    dialog.setLabelText(question)
    dialog.setTextValue(text)
    dialog.textValueSelected.connect(given)
    _open(dialog)


def refuse(parent: QWidget, title: str, reason: str) -> None:
    box = QMessageBox(QMessageBox.Icon.Warning, title, "", parent=parent)
    box.setTextFormat(Qt.TextFormat.PlainText)
    box.setText(reason)
    _open(box)


def _open(dialog: QDialog) -> None:
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    # Not modal: "TX off" must stay within reach.
    dialog.setModal(False)
    dialog.show()
