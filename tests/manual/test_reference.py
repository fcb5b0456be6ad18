"""The site builds without a warning or a network, and the reference leaves nothing out."""

import dataclasses
import inspect
import pkgutil
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from hwif import Tolerances
from twin.control import Update
from twin.sensing import Fix, Track
from twin.session import play

ROOT = Path(__file__).resolve().parents[2]
RECORDS = (ROOT / "docs/records.md").read_text("utf-8")


def public_modules():
    """Found by importing, whereas the site's build reads the source."""
    for package in map(import_module, ("hwif", "twin", "gui")):
        below = [found.name for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")]
        modules = [package, *(import_module(name) for name in below if not name.endswith("__main__"))]
        yield from (module for module in modules if hasattr(module, "__all__"))


def members(value):
    """A class's public fields, and the methods and properties that it defines itself."""
    if not inspect.isclass(value):
        return set()
    names = {
        name for name, item in vars(value).items() if inspect.isfunction(item) or isinstance(item, property)
    }
    if dataclasses.is_dataclass(value):
        names |= {field.name for field in dataclasses.fields(value)}
    names |= set(getattr(value, "model_fields", ()))
    return {name for name in names - {"model_post_init"} if not name.startswith("_")}


def table(heading):
    """The names in the first column of that section of the records page."""
    section = RECORDS.split(f"## {heading}\n")[1].split("\n## ")[0]
    return set(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (.*?) \|", section, re.MULTILINE))))


def test_the_site_has_every_public_name_and_needs_no_network(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert built.returncode == 0, built.stderr

    wanted, anchors = set(), set()
    for module in public_modules():
        for name in module.__all__:
            path = f"{module.__name__}.{name}"
            wanted |= {path, *(f"{path}.{member}" for member in members(getattr(module, name)))}
    for page in tmp_path.glob("api/*.html"):
        anchors |= set(re.findall(r'<h\d id="([\w.]+)"', page.read_text("utf-8")))
    assert {"twin.session.play", "hwif.Tolerances.clutter"} <= wanted
    assert sorted(wanted - anchors) == []

    remote = re.compile(r'<(?:script|link|img)[^>]*"(?:https?:)?//')
    assert [page.name for page in tmp_path.rglob("*.html") if remote.search(page.read_text("utf-8"))] == []


@pytest.mark.parametrize(
    ("package", "record"),
    [("twin.control", Update), ("twin.sensing", Track), ("twin.sensing", Fix), ("hwif", Tolerances)],
)
def test_a_records_table_has_its_fields(package, record):
    assert table(f"`{package}.{record.__name__}`") == members(record)


def test_the_truths_table_has_the_twins_keys():
    truths = []
    play("lab", overrides={"duration_s": 0.02}, observer=lambda batch: truths.extend(batch.truths))
    assert table("The truth") == set(truths[-1].values)


def test_the_records_script_runs(capsys):
    (script,) = re.findall(r"^```python\n(.*?)^```", RECORDS, re.DOTALL | re.MULTILINE)
    exec(script, {})
    assert "mm off" in capsys.readouterr().out
