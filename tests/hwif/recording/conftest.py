import shutil
from pathlib import Path

import pytest
from typer.testing import CliRunner

from twin.cli.app import app

DATA = Path(__file__).parents[2] / "recording" / "data"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    """Each test works in a folder with small.toml and a recording of 18 blocks, old.sigmf-meta."""
    monkeypatch.chdir(tmp_path)
    for path in DATA.iterdir():
        shutil.copy(path, path.name.replace("version1", "old"))


@pytest.fixture
def fdtwin():
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False)
