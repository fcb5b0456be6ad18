"""The Help menu: the manual and the shortcuts, in a window of their own that leaves the console in reach."""

import html
import platform
import re
from collections.abc import Iterator
from functools import partial
from importlib import metadata
from pathlib import Path

from PySide6.QtCore import QEvent, QPoint, Qt, QTimer, QUrl, qVersion
from PySide6.QtGui import (
    QAction,
    QImage,
    QKeySequence,
    QTextBlock,
    QTextCharFormat,
    QTextCursor,
    QTextDocument,
    QTextFrameFormat,
    QTextImageFormat,
    QTextTable,
)
from PySide6.QtWidgets import (
    QApplication,
    QHBoxLayout,
    QLineEdit,
    QListWidget,
    QMainWindow,
    QMenu,
    QPushButton,
    QTextBrowser,
    QVBoxLayout,
    QWidget,
)

import twin
from gui.labels import Line, tip
from twin.bundled import resource

GUIDE, GLOSSARY, SHORTCUTS, ABOUT = "operating.md", "glossary.md", "Shortcuts", "About"
_SIZE = (1040, 620)
_LIST_WIDTH, _PICTURE_WIDTH = 230, 720
_INSET = 30
_MARKDOWN = QTextDocument.MarkdownFeature.MarkdownDialectGitHub | QTextDocument.MarkdownFeature.MarkdownNoHTML


def commands(window: QMainWindow) -> dict[str, QAction]:
    """The guide's window is made when it is first asked for."""

    def show(page: str, _checked: bool = False) -> None:
        guide = window.findChild(Guide) or Guide(window)
        guide.open(page)
        guide.setWindowState(guide.windowState() & ~Qt.WindowState.WindowMinimized)
        guide.show()
        guide.raise_()
        guide.activateWindow()

    made = {}
    for name, page, keys, hint in (
        ("Operator's guide", GUIDE, "F1", "How to work the console, and the rest of the manual"),
        ("Shortcuts", SHORTCUTS, "Shift+F1", "Every command that has a key"),
        ("Glossary", GLOSSARY, "", "The terms in plain words"),
        ("About fdtwin", ABOUT, "", "The version"),
    ):
        action = made[name] = QAction(name, window)
        action.setShortcut(QKeySequence(keys))
        action.setToolTip(tip(hint))
        action.triggered.connect(partial(show, page))
    return made


class Guide(QWidget):
    """It shows only the manual's own pages, and opens nothing else."""

    def __init__(self, console: QMainWindow) -> None:
        super().__init__(console, Qt.WindowType.Window)
        self.setWindowTitle("fdtwin help")
        self.page = ""
        self._console = console
        self._docs = resource("").parent / "docs"
        self._earlier: list[tuple[str, int]] = []
        titles = {path.name: _title(path) for path in self._docs.glob("*.md")}
        self._pages = [GUIDE, SHORTCUTS, *sorted(titles.keys() - {GUIDE}, key=titles.__getitem__), ABOUT]
        self.contents = QListWidget()
        self.contents.setAccessibleName("Pages")
        self.contents.setSpacing(1)
        self.contents.setFixedWidth(_LIST_WIDTH)
        self.contents.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.contents.addItems([titles.get(page, page) for page in self._pages])
        self.contents.currentRowChanged.connect(lambda row: self.open(self._pages[row]) if row >= 0 else None)
        self.text = QTextBrowser()
        self.text.setOpenLinks(False)
        self.text.setSearchPaths([str(self._docs)])
        self.text.anchorClicked.connect(self._follow)
        self.back = QPushButton("Back")
        self.back.setShortcut(QKeySequence.StandardKey.Back)
        self.back.clicked.connect(self._go_back)
        self.search = QLineEdit(placeholderText="Find on this page (Ctrl+F, then Enter)")
        self.search.setAccessibleName("Find")
        self.search.returnPressed.connect(self._find)
        self.addAction("Find", QKeySequence("Ctrl+F")).triggered.connect(lambda: self.search.setFocus())
        self.addAction("Close", QKeySequence("Ctrl+W")).triggered.connect(self.close)
        self.note = Line(name="note")

        bar, right, whole = QHBoxLayout(), QVBoxLayout(), QHBoxLayout(self)
        bar.addWidget(self.back)
        bar.addWidget(self.search, 1)
        right.addLayout(bar)
        right.addWidget(self.text)
        right.addWidget(self.note)
        whole.addWidget(self.contents)
        whole.addLayout(right)
        self.resize(*_SIZE)
        self.resize(self.size().boundedTo(self.screen().availableSize()))
        # In the corner that is farthest from the transmitter's state.
        corner = console.geometry().bottomRight() - self.rect().bottomRight() - QPoint(_INSET, _INSET)
        self.move(max(corner.x(), console.x()), max(corner.y(), console.y()))
        self.text.setFocus()

    def open(self, page: str, heading: str = "") -> None:
        """`page` is a file of the manual, `SHORTCUTS` or `ABOUT`. `heading` is as in a link."""
        if self.page and (page != self.page or heading):
            self._earlier.append((self.page, self.text.verticalScrollBar().value()))
        self._draw(page)
        document = self.text.document()
        for block in _blocks(document) if heading else ():
            if block.blockFormat().headingLevel() and _slug(block.text()) == heading:
                top = document.documentLayout().blockBoundingRect(block).top()
                self._scroll(round(top))
                break

    def changeEvent(self, event: QEvent) -> None:
        if event.type() == QEvent.Type.StyleChange and self.page:
            # The theme has changed, and the page holds colours of the old one.
            QTimer.singleShot(0, self, self._recolour)

    def _recolour(self) -> None:
        place = self.text.verticalScrollBar().value()
        self._draw(self.page)
        self._scroll(place)

    def _go_back(self) -> None:
        page, place = self._earlier.pop()
        self._draw(page)
        self._scroll(place)

    def _scroll(self, place: int) -> None:
        # Asking for the size finishes the layout, without which the bar is too short.
        self.text.document().size()
        self.text.verticalScrollBar().setValue(place)

    def _draw(self, page: str) -> None:
        self.page, document = page, self.text.document()
        document.setDocumentMargin(14)
        if page in (SHORTCUTS, ABOUT):
            document.setHtml(_shortcuts(self._console) if page == SHORTCUTS else _about())
        else:
            document.setMarkdown(self._markdown(page), _MARKDOWN)
        _dress(document, self._docs)
        self.text.moveCursor(QTextCursor.MoveOperation.Start)
        self.text.verticalScrollBar().setValue(0)
        self.contents.blockSignals(True)
        self.contents.setCurrentRow(self._pages.index(page) if page in self._pages else -1)
        self.contents.blockSignals(False)
        self.back.setEnabled(bool(self._earlier))
        self.note.say("Esc switches TX off here too. Ctrl+W closes this window.")

    def _markdown(self, page: str) -> str:
        # The manual also links to pages that lie beside the code.
        beside = page.startswith("../")
        path = Path(twin.__file__).parents[1] / page.removeprefix("../") if beside else self._docs / page
        try:
            text = path.read_text("utf-8")
        except (OSError, UnicodeError):
            return f"The page `{page}` cannot be read. Install fdtwin again."
        if path.suffix != ".md":
            return f"# {path.name}\n\n````\n{text}````"
        # Code in a heading would end its large type.
        text = re.sub(r"(?m)^#+ .*", lambda heading: heading[0].replace("`", ""), text)
        # Qt would show the backslash with which a table's code escapes a bar.
        return re.sub(r"`[^`\n]+`", lambda code: code[0].replace("\\|", "|"), text)

    def _follow(self, url: QUrl) -> None:
        if url.scheme() or url.host():
            self.note.say(f"That link leads out of the manual, so it is not opened: {url.toString()}")
        else:
            self.open(url.path() or self.page, url.fragment())

    def _find(self) -> None:
        words, place = self.search.text(), self.text.cursorForPosition(QPoint())
        if not (found := self.text.find(words)):
            self.text.moveCursor(QTextCursor.MoveOperation.Start)
            if not (found := self.text.find(words)):
                self.text.setTextCursor(place)
        self.note.say("Enter finds the next." if found else f"“{words}” is not on this page.")


def _title(path: Path) -> str:
    with path.open(encoding="utf-8", errors="replace") as file:
        return file.readline().strip("# \n").replace("`", "") or path.stem


def _slug(heading: str) -> str:
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def _blocks(document: QTextDocument) -> Iterator[QTextBlock]:
    block = document.begin()
    while block.isValid():
        yield block
        block = block.next()


def _dress(document: QTextDocument, docs: Path) -> None:
    """Qt's own look has links that are lost on a dark ground, cramped tables, and pictures at full size."""
    palette, cursor = QApplication.palette(), QTextCursor(document)
    cursor.beginEditBlock()
    for block in _blocks(document):
        if (look := block.blockFormat()).headingLevel():
            look.setTopMargin(16)
            look.setBottomMargin(6)
        elif look.nonBreakableLines():
            look.setNonBreakableLines(False)
            look.setBackground(palette.window())
        cursor.setPosition(block.position())
        cursor.setBlockFormat(look)
        for run in block.textFormats():
            cursor.setPosition(block.position() + run.start)
            cursor.setPosition(cursor.position() + run.length, QTextCursor.MoveMode.KeepAnchor)
            change = QTextCharFormat()
            if run.format.isImageFormat():
                change = _fitted(run.format.toImageFormat(), document, docs)
            if run.format.isAnchor():
                change.setForeground(palette.highlight())
            if change.propertyCount():
                cursor.mergeCharFormat(change)
    for table in document.rootFrame().childFrames():
        if isinstance(table, QTextTable):
            grid = table.format()
            grid.setBorderCollapse(True)
            grid.setBorder(1)
            grid.setBorderStyle(QTextFrameFormat.BorderStyle.BorderStyle_Solid)
            grid.setBorderBrush(palette.mid())
            grid.setCellPadding(5)
            grid.setTopMargin(8)
            grid.setBottomMargin(8)
            table.setFormat(grid)
    cursor.endEditBlock()


def _fitted(picture: QTextImageFormat, document: QTextDocument, docs: Path) -> QTextImageFormat:
    """Scaled beforehand, since the browser's own scaling drops whole rows of pixels."""
    image = QImage(str(docs / picture.name()))
    if image.width() > _PICTURE_WIDTH:
        pixels = round(_PICTURE_WIDTH * QApplication.primaryScreen().devicePixelRatio())
        scaled = image.scaledToWidth(pixels, Qt.TransformationMode.SmoothTransformation)
        document.addResource(QTextDocument.ResourceType.ImageResource, QUrl(picture.name()), scaled)
        picture.setWidth(_PICTURE_WIDTH)
    return picture


def _shortcuts(console: QMainWindow) -> str:
    """From the window's own actions, by menu, so that the list cannot fall behind."""
    listed: set[QAction] = set()
    groups = [(menu.title(), list(_actions(menu))) for menu in _menus(console.menuBar())]
    own = {action for guide in console.findChildren(Guide) for action in guide.actions()}
    groups.append(("Elsewhere", [action for action in console.findChildren(QAction) if action not in own]))
    rows = []
    for title, actions in groups:
        keyed = [action for action in actions if action.shortcuts() and action not in listed]
        listed.update(keyed)
        rows += [f"<tr><th colspan=2 align=left>{_words(title)}</th></tr>"] if keyed else []
        for action in keyed:
            keys = ", ".join(
                key.toString(QKeySequence.SequenceFormat.NativeText) for key in action.shortcuts()
            )
            rows.append(f"<tr><td>{_words(action.text())}</td><td>{html.escape(keys)}</td></tr>")
    # Several panels may each have the same command.
    table = f"<table width=480>{''.join(dict.fromkeys(rows))}</table>"
    return f"<h1>Shortcuts</h1><p>Esc switches TX off wherever you are.</p>{table}"


def _menus(holder: QWidget) -> list[QMenu]:
    # Not by QAction.menu(), after which PySide may delete the menu.
    menus = {menu.menuAction(): menu for menu in holder.window().findChildren(QMenu)}
    return [menus[action] for action in holder.actions() if action in menus]


def _actions(menu: QMenu) -> Iterator[QAction]:
    yield from menu.actions()
    for inner in _menus(menu):
        yield from _actions(inner)


def _words(label: str) -> str:
    return html.escape(re.sub("&(.)", r"\1", label).removesuffix("…"))


def _about() -> str:
    about = metadata.metadata("fdtwin")
    parts = [f"Python {platform.python_version()}", f"Qt {qVersion()}"]
    parts += [f"{name} {metadata.version(name)}" for name in ("NumPy", "SciPy", "pyqtgraph")]
    lines = (f"{about['Summary']}.", f"It runs on {', '.join(parts)}.")
    return f"<h1>fdtwin {html.escape(about['Version'])}</h1>{''.join(map(tip, lines))}"
