"""Files that ship with the product: beside the packages in a checkout, in `twin/_data` from a wheel."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
_ROOT = _PACKAGE / "_data" if (_PACKAGE / "_data").is_dir() else _PACKAGE.parent


def scenarios() -> dict[str, Path]:
    """The bundled scenarios by name."""
    return {path.stem: path for path in sorted((_ROOT / "scenarios").glob("*.toml"))}


def resource(name: str) -> Path:
    """A file of `resources/`."""
    return _ROOT / "resources" / name
