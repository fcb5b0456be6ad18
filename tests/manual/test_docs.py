"""The scenario and scripting pages stay true: their examples run, and their tables match the code."""

import re
import runpy
import shlex
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from twin.cli.app import app
from twin.scenario import Scenario, load
from twin.scenario.report import FIGURES
from twin.session.log import COLUMNS
from twin.support.messages import keys
from twin.support.tomlfile import plain

DOCS = Path(__file__).resolve().parents[2] / "docs"
SCENARIOS, SCRIPTING, TRAJECTORIES = (
    (DOCS / f"{name}.md").read_text("utf-8") for name in ("scenarios", "scripting", "trajectories")
)
EXAMPLES = re.findall(r"^```(\w+)\n(.*?)^```", SCENARIOS + SCRIPTING + TRAJECTORIES, re.DOTALL | re.MULTILINE)


def examples(*languages):
    return [text for language, text in EXAMPLES if language in languages]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with the files that the pages show. Each has its name in its first line."""
    monkeypatch.chdir(tmp_path)
    for text in examples("toml", "csv"):
        (tmp_path / text.split()[1]).write_text(text, "utf-8")
    return tmp_path


@pytest.mark.parametrize("line", "".join(examples("sh")).splitlines())
def test_a_command_passes(folder, line):
    result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize("text", examples("python"), ids=lambda text: text.split("\n")[0])
def test_a_script_runs(folder, capsys, text):
    (folder / "example.py").write_text(text, "utf-8")
    tests = [test for name, test in runpy.run_path("example.py").items() if name.startswith("test_")]
    for test in tests:
        test(test.pytestmark[0].args[1][0])
    assert tests or capsys.readouterr().out


@pytest.mark.parametrize("override", re.findall(r'^\| `--set "?(.*?)"?` \|', SCENARIOS, re.MULTILINE))
def test_an_override_changes_the_scenario(folder, override):
    assert load("walk.toml", [override]) != load("walk.toml")


def test_every_key_is_documented():
    pages = "".join(path.read_text("utf-8") for path in DOCS.glob("*.md"))
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", pages))))
    assert [key for key in keys(Scenario) if key.rpartition(".")[2] not in words] == []


def test_the_tables_give_real_keys_and_their_defaults():
    defaults = Scenario(format=1)
    documented, actual = {}, {}
    for section in SCENARIOS.split("\n## ")[1:]:
        name = re.match(r"(`\[(\w+)]`)?", section)[2]
        table = getattr(defaults, name) if name else defaults
        for key, default in re.findall(r"^\| `(\w+)` \| (?:`(.*?)` )?\|", section, re.MULTILINE):
            value = plain(getattr(table, key))
            if default:
                documented[name, key], actual[name, key] = tomllib.loads(f"v = {default}")["v"], value
    assert len(documented) > 40
    assert documented == actual


def test_every_figure_and_column_is_documented():
    assert [name for name in (*FIGURES, *COLUMNS) if f"`{name}`" not in SCRIPTING] == []
