"""Any TOML file that users write: reading it, overriding its keys, and checking it against a model."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from pydantic import BaseModel, ValidationError

from twin.errors import InputError
from twin.support.messages import explain
from twin.support.text import quoted, read_text, undecoded

MAX_TOML_BYTES = 4_000_000
MAX_KEY_PARTS = 16

Overrides: TypeAlias = Iterable[str] | Mapping[str, Any]
"""`"section.key=value"` strings, or values by their dotted keys."""

_Model = TypeVar("_Model", bound=BaseModel)

_SYNTAX_HINTS = (
    ("[“”‘’„]", "Use straight quotes."),
    ("[−–]\\s*\\d", "Use a plain hyphen as the minus sign."),
    ('"[^"]*\\\\', "Write paths with / or in single quotes."),
    (r"=\s*[-+]?\d+,\d", "Use a decimal point, not a comma."),
    (r"=\s*[-+]?\.\d|\d\.(\s|,|]|$)", "Put a digit on each side of the decimal point."),
    (r"=\s*[-+]?[\d.]+(e[-+]?\d+)?\s*[a-df-zA-Z°%]", "Give the number alone: the key's name has the unit."),
    (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in lower case."),
    (r"=\s*(?!true|false|inf|nan)[^\W\d]", "Put text in quotes."),
)


_STRING_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?|'''
    r"""'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_KEY_PARTS}}}")


def parse_toml(text: str) -> dict[str, Any]:
    """`tomllib.loads`, whose memory would grow with the square of a key's parts. Raises `ValueError`."""
    if _LONG_KEY.search(_STRING_OR_COMMENT.sub("s", text)):
        raise ValueError(f"a key has more than {MAX_KEY_PARTS} dotted parts")
    try:
        data = tomllib.loads(text)
        list(_strings(data))
    except tomllib.TOMLDecodeError:
        raise
    except (RecursionError, ValueError):
        raise ValueError("a value is too long or too deeply nested") from None
    return data


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, whatever its byte-order mark, encoding and line ends."""
    text = read_text(path, MAX_TOML_BYTES)
    try:
        data = parse_toml(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {_explain_syntax(str(error), text)}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}; simplify it.") from None
    for key, value in _strings(data):
        if undecoded(value):
            raise InputError(f"{path}: {key}: {quoted(value)} is in an unknown code page; save it as UTF-8.")
    return data


def parse_overrides(overrides: Overrides) -> list[tuple[str, Any]]:
    """Dotted keys and their values. Text that is not a TOML value is taken as a string."""
    if isinstance(overrides, Mapping):
        return list(overrides.items())
    pairs = []
    for override in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set {quoted(override)} is incomplete; write section.key=value.")
        try:
            (value,) = parse_toml(f"value = {text}").values()
        except ValueError:
            value = text
        pairs.append((re.sub(r"\[(\d+)]", r".\1", key), value))
    return pairs


def set_key(data: dict[str, Any], key: str, value: Any, source: str) -> None:
    """Set a dotted key, or remove it if `value` is None.

    A number picks an entry of a list, and the number after the last adds one.
    """
    holder: Any = None
    inner: Any = data
    parts = key.split(".")
    if len(parts) > MAX_KEY_PARTS:
        raise InputError(f"{source}: {quoted(key)} has too many dotted parts; write section.key=value.")
    for depth, part in enumerate(parts):
        holder, above = inner, ".".join(parts[:depth])
        blank: Any = [] if "".join(parts[depth + 1 : depth + 2]).isdecimal() else {}
        index: Any = part
        if isinstance(holder, dict):
            holder.setdefault(part, blank)
        elif not isinstance(holder, list):
            raise InputError(f"{source}: {key}: {above} is a value, not a table; set {above} itself.")
        elif not part.isdecimal():
            example = ".".join([above, "0", *parts[depth:]])
            raise InputError(f"{source}: {key}: {above} is a list; say which entry, as in {example}.")
        elif len(part) > 9 or (index := int(part)) > len(holder):
            raise InputError(
                f"{source}: {key}: there is no such entry. They count from 0, "
                f"and {above}.{len(holder)} would add one."
            )
        elif index == len(holder):
            holder.append(blank)
        inner = holder[index]
    if value is None:
        del holder[index]
    else:
        holder[index] = plain(value)


def format_fault(given: Any, current: int) -> str:
    """What is wrong with a file's `format`; empty if nothing is."""
    if given is None:
        return f"format: this key is required; make format = {current} the first line"
    if isinstance(given, str | bool):
        return f"format: this must be a number; write format = {current}, without quotes"
    if given != current:
        return f"format: this release reads format = {current}, not {given!r}; correct it, or upgrade fdtwin"
    return ""


def plain(value: Any) -> Any:
    """A copy made of dicts, lists and scalars, as a TOML reader would give."""
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_unset=True, exclude_none=True)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def validate(model: type[_Model], data: Mapping[str, Any], source: str, folder: Path | None = None) -> _Model:
    """`data` as a `model`, or an `InputError` that names `source`, each wrong key and its remedy.

    Validators find `folder`, to which the file's paths are relative, in their context.
    """
    try:
        return model.model_validate(data, context={"folder": folder or Path.cwd()})
    except ValidationError as error:
        raise InputError("\n".join(f"{source}: {line}" for line in explain(error, model, data))) from None


def _strings(value: Any, key: str = "", depth: int = 0) -> Iterator[tuple[str, str]]:
    if depth > 2 * MAX_KEY_PARTS:
        raise RecursionError
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _strings(item, f"{key}.{name}" if key else str(name), depth + 1)


def _explain_syntax(message: str, text: str) -> str:
    reason = message.partition(" (at ")[0]
    lines = text.rstrip("\n").split("\n")
    number = min(int(found[1]), len(lines)) if (found := re.search(r"at line (\d+)", message)) else len(lines)
    line = lines[number - 1].strip()
    hints = (hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line[:200].partition("#")[0]))
    if re.search("twice|overwrite", reason):
        remedy = "Give each key and table once."
    elif "\xa0" in line:
        remedy = "Replace its no-break spaces with plain ones."
    else:
        remedy = next(hints, "Write key = value, close every bracket and quote, and start comments with #.")
    return f"line {number}, {quoted(line)}, is not valid TOML ({reason}). {remedy}"
