"""The scenario's schema as a form needs it: each key with its kind, its meaning and its range."""

import ast
import inspect
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel

from twin.scenario.model import Scenario
from twin.scenario.rewriting import literal
from twin.support.tomlfile import parse_toml

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


@dataclass(frozen=True)
class Key:
    """One that holds a value, and not a table."""

    key: str
    """Dotted, from the top of the scenario."""
    kind: Literal["choice", "text", "value", "list", "rows"]
    choices: tuple[Any, ...] = ()
    meaning: str = ""
    """Its docstring."""
    bounds: str = ""
    default: Any = None

    def show(self, value: Any) -> str:
        """A value as it is typed: as in the file, without the outer brackets and quotes."""
        if value is None or isinstance(value, str | Path):
            return str(value or "")
        if self.kind == "rows":
            return "\n".join(map(_bare, value))
        return _bare(value) if not isinstance(value, dict) else literal(value)

    def read(self, text: str) -> Any:
        """What was typed, or None for nothing. Text that is no value stays text, for the schema to refuse."""
        if not (text := text.strip()) or self.kind == "text":
            return text or None
        source = re.sub(r"(?<![\w.])\.(?=\d)", "0.", text.replace("−", "-")) if '"' not in text else text
        if self.kind == "rows" and not source.startswith("["):
            source = ", ".join(f"[{row}]" for row in re.split(r"[\n;]", source) if row.strip())
        if self.kind in ("list", "rows") and not re.match(
            r"\[" if self.kind == "list" else r"\[\s*\[", source
        ):
            source = f"[{source}]"
        try:
            (value,) = parse_toml(f"value = {source}").values()
        except ValueError:
            return text
        return value


def keys_of(table: str) -> list[Key]:
    """Those of a table such as `node.tx` or `targets.0`, without its inner tables. "" is the top."""
    model: type[BaseModel] = Scenario
    for part in filter(str.isidentifier, table.split(".")):
        inner = _table(model.model_fields[part].annotation)
        if inner is None:
            return [Key(table, "list", meaning="x, y and z.")]
        model = inner
    meanings, found = _docstrings(model), []
    for name, field in model.model_fields.items():
        if _table(field.annotation) or name == "format":
            continue
        notes = list(field.metadata)
        forms = list(_forms(field.annotation, notes))
        choices = tuple(
            each for form in forms for each in ((True, False) if form is bool else get_args(form))
        )
        kind: Any = "value"
        if all(form is bool or get_origin(form) is Literal for form in forms):
            kind = "choice"
        elif all(form in (str, Path) for form in forms):
            kind = "text"
        elif all(get_origin(form) is tuple for form in forms):
            kind = "rows" if get_origin(get_args(forms[0])[0]) is tuple else "list"
        bounds = [
            f"{words} {_bare(getattr(note, bound))}"
            for bound, words in _BOUNDS.items()
            for note in [note for note in notes if getattr(note, bound, None) is not None][-1:]
        ]
        if kind == "value" and choices == (False,):
            bounds.append("or false for none")
        key = f"{table}.{name}".lstrip(".")
        default = None if field.is_required() or field.default_factory else field.default
        choices = choices if kind == "choice" else ()
        found.append(Key(key, kind, choices, meanings.get(name, ""), ", ".join(bounds), default))
    return found


def _bare(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_bare, value))
    return literal(value).removesuffix(".0")


def _table(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and get_origin(annotation) is None and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table, get_args(annotation))), None)


def _forms(annotation: Any, notes: list[Any]) -> Iterator[Any]:
    """The types that a key may take. Their constraints are added to `notes`."""
    if get_origin(annotation) is Annotated:
        for note in annotation.__metadata__:
            notes += getattr(note, "metadata", [note])
        yield from _forms(annotation.__origin__, notes)
    elif get_origin(annotation) in (Union, UnionType):
        for form in get_args(annotation):
            yield from _forms(form, notes)
    elif annotation is not NoneType:
        yield annotation


def _docstrings(model: type[BaseModel]) -> dict[str, str]:
    """Of its fields. Read here on demand, since pydantic would read them at every start of the program."""
    found = {}
    for base in reversed(model.__mro__[: model.__mro__.index(BaseModel)]):
        try:
            module = ast.parse(Path(inspect.getfile(base)).read_text(encoding="utf-8"))
        except (OSError, ValueError):
            continue
        for node in module.body:
            if isinstance(node, ast.ClassDef) and node.name == base.__name__:
                for field, after in pairwise(node.body):
                    match field, after:
                        case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(ast.Constant(str(text))):
                            found[name] = " ".join(text.replace("`", "").split())
    return found
