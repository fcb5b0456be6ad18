"""Validation errors in a user's terms: the key, what is wrong with it, and the remedy."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from twin.support.text import quoted

_MAX_LINES = 10
_REMEDIES = {
    "greater_than": "use a value above {gt:g}",
    "greater_than_equal": "use at least {ge:g}",
    "less_than": "use a value below {lt:g}",
    "less_than_equal": "use at most {le:g}",
    "finite_number": "use a finite number",
    "float_type": "use a number",
    "int_type": "use a whole number",
    "int_from_float": "use a whole number",
    "bool_type": "use true or false, without quotes",
    "string_type": "use text in quotes",
    "path_type": "use a file name in quotes",
    "literal_error": "use {expected}",
    "tuple_type": "use a list in square brackets",
    "too_long": "give at most {max_length} entries",
    "too_short": "give at least {min_length}",
}


def keys(model: type[BaseModel]) -> Iterator[str]:
    """Every dotted key of `model`, tables included, without list indices."""
    for name, field in model.model_fields.items():
        yield name
        for inner in _tables(field.annotation):
            yield from (f"{name}.{key}" for key in keys(inner))


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that `word` most likely stands for, if any is close."""
    by_lower = {choice.lower(): choice for choice in choices}
    word = word[:100].lower()
    # A name without its unit is the commonest slip.
    close = [choice for choice in by_lower if word in (choice, choice.rpartition("_")[0])]
    close += difflib.get_close_matches(word, by_lower, 1)
    return by_lower[close[0]] if close else None


def explain(error: ValidationError, model: type[BaseModel], data: Mapping[str, Any]) -> list[str]:
    """One line for each wrong key."""
    lines: dict[str, str] = {}
    for detail in error.errors(include_url=False):
        path, branch = _locate(detail["loc"], data, detail["type"] == "missing")
        # Of the forms that a key may take, speak only of the one that was meant.
        if branch and isinstance(branch[1], list) != branch[0].startswith(("tuple", "list")):
            lines.setdefault("", _line(detail, path, model))
            continue
        # A list whose entries failed also counts as too short.
        if detail["type"] != "too_short" or not detail["input"] or not lines:
            lines.setdefault(".".join(map(str, path)) or ".", _line(detail, path, model))
        if len(lines) > _MAX_LINES:
            break
    return list(dict.fromkeys(line for key, line in lines.items() if key)) or list(lines.values())


def _tables(annotation: Any) -> Iterator[type[BaseModel]]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _tables(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation


def _locate(
    location: tuple[int | str, ...], value: Any, missing: bool
) -> tuple[list[int | str], tuple[str, Any] | None]:
    """The location without pydantic's names for a union's branches; and the last one, with its input."""
    path: list[int | str] = []
    branch = None
    for depth, part in enumerate(location, 1):
        if missing and depth == len(location):
            path.append(part)
        elif (isinstance(value, Mapping) and part in value) or (
            isinstance(value, list | tuple) and isinstance(part, int)
        ):
            path.append(part)
            value = value[part]  # type: ignore[index]
        else:
            branch = str(part), value
    return path, branch


def _line(detail: Mapping[str, Any], path: list[int | str], model: type[BaseModel]) -> str:
    kind, value, context = detail["type"], detail["input"], detail.get("ctx", {})
    key = quoted(".".join(map(str, path)), 100)[1:-1]
    known = list(keys(model))
    names: list[str] = []
    # List indices, and the free keys of a table such as [expect], are no part of a model's keys.
    for part in path:
        if ".".join([*names, str(part)]) in known:
            names.append(str(part))
    table = any(other.startswith(".".join(names) + ".") for other in known)
    if kind == "extra_forbidden":
        return f"{key}: unknown key. {_suggest('.'.join(names), str(path[-1]), known)}"
    if kind == "missing" and isinstance(path[-1], int):
        return f"{key.rpartition('.')[0]}: {_show(value)} has too few values; add the missing ones."
    if kind == "missing":
        return f"{key}: this key is required; add it."
    if kind in ("value_error", "assertion_error"):
        reason = str(context["error"]).rstrip(".")
        reason = f"{_show(value)} {reason}" if reason.startswith("must ") else reason
        return f"{key}: {reason}{'' if reason.endswith('?') else '.'}" if key else f"{reason}."
    if kind == "tuple_type" and table:
        return f"{key}: this is a list of tables; head each with [[{key}]], in double brackets."
    if kind in ("model_type", "dict_type"):
        example = next((other for other in known if other.startswith(".".join(names) + ".")), "key")
        remedy = f"use a table, such as {{ {example.rpartition('.')[2]} = ... }}"
    elif kind in _REMEDIES:
        remedy = _REMEDIES[kind].format(**context)
    else:
        remedy = detail["msg"][0].lower() + detail["msg"][1:]
    return f"{key}: {_show(value)} is not allowed; {remedy}."


def _suggest(table: str, word: str, known: list[str]) -> str:
    siblings = [key.rpartition(".")[2] for key in known if key.rpartition(".")[0] == table]
    homes = [key.rpartition(".")[0] for key in known if key.rpartition(".")[2] == word]
    if homes:
        places = (f"in [{home}]" if home else "at the top, before the first table" for home in homes)
        return f"It belongs {' or '.join(places)}."
    if close := nearest(word, siblings) or nearest(word, known):
        return f"Did you mean {close}?"
    return f"Remove it, or use one of: {', '.join(siblings)}."


def _show(value: Any) -> str:
    if isinstance(value, str):
        return quoted(value)
    if isinstance(value, bool):
        return str(value).lower()
    return "a table" if isinstance(value, Mapping) else quoted(str(value))[1:-1]
