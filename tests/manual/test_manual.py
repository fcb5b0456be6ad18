"""Across the whole manual: commands are ones that exist, and links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from typer.main import get_command

from twin.cli.app import app

ROOT = Path(__file__).resolve().parents[2]
PAGES = {path: path.read_text("utf-8") for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
SHELL = "".join(re.findall(r"^```sh\n(.*?)^```", "".join(PAGES.values()), re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize("line", re.findall(r"^fdtwin (\w.*)", SHELL, re.MULTILINE))
def test_a_command_has_those_options(line):
    name, *words = shlex.split(line.removesuffix("&"), comments=True)
    assert get_command(app).commands[name].make_context(name, words).args == []


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_to_a_file_and_its_heading(page):
    prose = re.sub(r"^```.*?^```|`[^`\n]*`", "", PAGES[page], flags=re.DOTALL | re.MULTILINE)
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = (page.parent / name).resolve() if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[target], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES if f"docs/{page.name}" not in PAGES[ROOT / "README.md"]] == [
        "README.md"
    ]


def test_the_files_and_tests_that_are_named_exist():
    text = "".join(PAGES.values()) + (ROOT / "Makefile").read_text("utf-8")
    paths = re.findall(r"(?<![\w/])(?:tests|hwif|gui|twin(?!/_data))/[\w/.-]*\w", text)
    assert "tests/compatibility" in paths
    assert [path for path in paths if not (ROOT / path).exists()] == []
    tests = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []
