from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def examples(monkeypatch):
    """The manual's examples, importable by their file names."""
    folder = Path(__file__).resolve().parents[2] / "docs" / "examples"
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    return folder
