"""A report's page, read as a browser would take it apart."""

import re
from html.parser import HTMLParser

import numpy as np

MARKUP = """<img src=x onerror="go()">&amp;'"""
ELEMENTS = {
    *("html", "head", "meta", "title", "style", "body", "header", "section", "div", "h1", "h2", "h3", "p"),
    *("ul", "li", "table", "thead", "tbody", "tr", "th", "td", "figure", "figcaption"),
    *("svg", "g", "path", "text"),
}


class Page(HTMLParser):
    """Reading one checks that it has nothing that runs or is fetched."""

    def __init__(self, path):
        super().__init__()
        self.text, self.rows, self.plots = "", [], {}
        self._open = []
        source = path.read_text("utf-8")
        assert not re.search(r"url\(|@import", source)
        self.feed(source)
        assert self._open == []
        self.values = {row[0]: row[1] for row in reversed(self.rows)}

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        assert tag in ELEMENTS
        assert [name for name in attributes if name.startswith("on") or name in ("src", "href")] == []
        self._open.append(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("th", "td"):
            self.rows[-1].append("")
        elif "aria-label" in attributes:
            self._plot = self.plots[attributes["aria-label"]] = {}
        elif tag == "path":
            assert "nan" not in attributes["d"]
            self._points = np.reshape(re.findall(r"[ML]([\d.]+) ([\d.]+)", attributes["d"]), (-1, 2)).astype(
                float
            )

    def handle_endtag(self, tag):
        assert self._open.pop() == tag

    def handle_data(self, data):
        self.text += f"{data}\n"
        if self._open[-1:] in (["th"], ["td"]):
            self.rows[-1][-1] += data
        elif self._open[-4:] == ["figure", "svg", "path", "title"]:
            self._plot.setdefault(data, self._points)
