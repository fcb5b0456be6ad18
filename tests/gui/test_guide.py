"""The Help menu."""

import re
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from PySide6.QtCore import QPoint, Qt, QUrl
from PySide6.QtGui import QAction, QDesktopServices
from PySide6.QtWidgets import QApplication

from gui.guide import Guide
from gui.theme import THEMES
from tests.station.rig import dead_endpoint

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def console(console_on):
    with dead_endpoint() as endpoint, console_on(endpoint) as console:
        yield console


@pytest.fixture
def guide(console, qtbot, wait):
    console.activateWindow()
    wait(console.isActiveWindow)
    qtbot.keyClick(console, Qt.Key.Key_F1)
    (guide,) = console.findChildren(Guide)
    yield guide
    guide.close()


def choose(console, name):
    next(action for action in console.findChildren(QAction) if action.text() == name).trigger()


def top_line(guide):
    return guide.text.cursorForPosition(QPoint(20, 8)).block().text()


def test_f1_opens_the_guide_and_esc_in_it_still_switches_tx_off(console, guide, qtbot, monkeypatch):
    assert guide.isVisible()
    assert QApplication.activeModalWidget() is None
    assert guide.text.toPlainText().startswith("Operating the node")
    assert "--theme dark|light, --size WxH\n" in guide.text.toPlainText()
    switched = []
    monkeypatch.setattr(console.link, "set_tx", switched.append)
    qtbot.keyClick(guide.text, Qt.Key.Key_Escape)
    assert switched == [False]


def test_a_click_follows_a_link_and_back_returns(guide, qtbot):
    cursor = guide.text.document().find("separate processes")
    cursor.setPosition(cursor.selectionStart() + 3)
    place = guide.text.cursorRect(cursor).center()
    qtbot.mouseClick(guide.text.viewport(), Qt.MouseButton.LeftButton, pos=place)
    assert guide.page == "architecture.md"
    assert guide.contents.currentItem().text() == guide.text.document().begin().text()
    qtbot.mouseClick(guide.back, Qt.MouseButton.LeftButton)
    assert guide.page == "operating.md"


def test_a_link_goes_to_its_heading(guide):
    guide.text.anchorClicked.emit(QUrl("scripting.md#from-a-shell"))
    assert top_line(guide) == "From a shell"


def test_every_linked_file_is_shown_and_is_in_the_wheel(guide):
    text = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/*.md"))
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["hatch"]["build"]["targets"][
        "wheel"
    ]
    assert Path(wheel["force-include"]["docs"]) == Path(wheel["force-include"]["resources"]).with_name("docs")
    for name in set(re.findall(r"\]\(([\w./-]+\.(?:md|py))[#)]", text)):
        guide.text.anchorClicked.emit(QUrl(name))
        assert len(guide.text.toPlainText()) > 200, name
        assert not name.startswith("../") or name.split("/")[1] in wheel["packages"]


def test_a_link_out_of_the_manual_is_not_followed(guide, monkeypatch):
    opened = []
    monkeypatch.setattr(QDesktopServices, "openUrl", opened.append)
    guide.text.anchorClicked.emit(QUrl("http://127.0.0.1/page.md"))
    assert (guide.page, opened) == ("operating.md", [])
    assert "not opened" in guide.note.text()


def test_words_are_found(guide, qtbot):
    for words, found in (("arming", "arming"), ("zebra", "")):
        guide.search.setText(words)
        qtbot.keyClick(guide.search, Qt.Key.Key_Return)
        assert guide.text.textCursor().selectedText().lower() == found
    assert "not on this page" in guide.note.text()


def test_the_shortcuts_are_the_window_s_own(console, guide):
    extra = console.addAction("<b>New</b> && old…", "Ctrl+F9")
    choose(console, "Shortcuts")
    text = guide.text.toPlainText()
    console.removeAction(extra)
    for line in ("TX off\nEsc", "Quit\nCtrl+Q", "Operator's guide\nF1", "<b>New</b> & old\nCtrl+F9"):
        assert line in text
    assert text.count("Ctrl+Q") == 1


def test_about_gives_the_version(console, guide):
    choose(console, "About fdtwin")
    assert guide.text.toPlainText().startswith(f"fdtwin {metadata.version('fdtwin')}")


def test_links_follow_the_theme(console, guide, wait):
    def colour():
        return guide.text.document().find("separate processes").charFormat().foreground().color().name()

    for name in ("light", "dark"):
        console.set_theme(name)
        wait(lambda name=name: colour() == THEMES[name]["track"])
