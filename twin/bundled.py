"""Files that ship with the product: beside the packages in a checkout, in `twin/_data` from a wheel."""

import os
from itertools import takewhile
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
_ROOT = _PACKAGE / "_data" if (_PACKAGE / "_data").is_dir() else _PACKAGE.parent


def scenarios() -> dict[str, Path]:
    """The bundled scenarios by name."""
    return {path.stem: path for path in sorted((_ROOT / "scenarios").glob("*.toml"))}


def resource(name: str) -> Path:
    """A file of `resources/`."""
    return _ROOT / "resources" / name


def description(path: Path) -> str:
    """What a bundled scenario shows: its opening comment, as one line."""
    lines = takewhile(lambda line: line.startswith("#"), path.read_text("utf-8", "replace").splitlines())
    return " ".join(line.lstrip("# ") for line in lines).replace("`", "")


def holds(path: Path) -> bool:
    """Whether `path` lies among the bundled scenarios, where nothing is to be saved."""
    return Path(os.path.realpath(path)).parent == (_ROOT / "scenarios").resolve()
