"""A scenario's text after an edit: untouched tables as they were written, and the others' comments kept."""

import re
from collections.abc import Iterator
from typing import Any

import tomli_w

from twin.support.tomlfile import parse_toml

_HEADER = re.compile(r"\s*(\[\[?)\s*([\w-]+)\s*(\.[\w.\s-]+)?\]\]?\s*(#.*)?$")
_COMMENT = re.compile(r"""(?:[^#"']|"(?:[^"\\]|\\.)*"|'[^']*')*+(#.*)""")
_KEY = re.compile(r"\s*([\w-]+)\s*=")


def rewrite(old: str, data: dict[str, Any]) -> str:
    """TOML that reads as `data`, and looks as much like `old` as it can."""
    pieces = _split(old)
    order = list(dict.fromkeys(["", *(name for name, _ in pieces), *data]))
    wanted = sorted(_tables(data), key=lambda table: order.index(table[0]))
    unused = [(name, text, _read(text)) for name, text in pieces]
    texts: dict[int, str] = {}
    for index, (_, content) in enumerate(wanted):
        if same := next((piece for piece in unused if piece[2] == content), None):
            unused.remove(same)
            texts[index] = same[1]
    for index, (name, content) in enumerate(wanted):
        if index not in texts:
            former = next((piece for piece in unused if piece[0] == name), None)
            if former:
                unused.remove(former)
            texts[index] = _written(name, content, former[1] if former else "")
    text = "\n\n".join(texts[index].strip("\n") for index in range(len(wanted))) + "\n"
    # The split goes by lines, which a string of several lines can mislead.
    return text if _read(text) == data else tomli_w.dumps(data)


def literal(value: Any) -> str:
    """A value as TOML, on one line."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {literal(item)}' for key, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, float):
        return _number(value)
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


def _number(value: float) -> str:
    """Exact, and as an engineer writes it: 120e9 and 7.68e6."""
    for power in (12, 9, 6, 3) if 1e4 <= abs(value) < 1e15 else ():
        if abs(value) >= 10**power and float(text := f"{value / 10**power:g}e{power}") == value:
            return text
    return repr(value)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else literal(key)


def _read(text: str) -> dict[str, Any] | None:
    try:
        return parse_toml(text)
    except ValueError:
        return None


def _split(text: str) -> list[tuple[str, str]]:
    """Each table of the top level by name, with its inner tables and the comments just above it."""
    pieces: list[tuple[str, list[str]]] = [("", [])]
    for line in text.splitlines():
        name, lines = pieces[-1]
        if (found := _HEADER.match(line)) and (found[2] != name or (found[1] == "[[" and not found[3])):
            above: list[str] = []
            while lines and lines[-1].lstrip().startswith("#"):
                above.insert(0, lines.pop())
            pieces.append((found[2], above))
        pieces[-1][1].append(line)
    return [(name, "\n".join(lines)) for name, lines in pieces]


def _is_tables(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def _tables(data: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """`data` in the pieces of `_split`."""
    yield "", {key: item for key, item in data.items() if not (isinstance(item, dict) or _is_tables(item))}
    for name, value in data.items():
        if isinstance(value, dict):
            yield name, {name: value}
        elif _is_tables(value):
            yield from ((name, {name: [item]}) for item in value)


def _written(name: str, content: dict[str, Any], former: str) -> str:
    """A comment stays beside its key if that is still there, and otherwise goes above the table."""
    table, header = content[name] if name else content, [f"[{name}]"] if name else []
    if isinstance(table, list):
        table, header = table[0], [f"[[{name}]]"]
    above: list[str] = []
    beside: dict[str, str] = {}
    for line in former.splitlines():
        if comment := _COMMENT.match(line):
            if (found := _KEY.match(line)) and found[1] in table and found[1] not in beside:
                beside[found[1]] = f"   {comment[1]}"
            else:
                above.append(comment[1])
    lines = above + header
    for key, value in table.items():
        if isinstance(value, list) and (_is_tables(value) or (len(value) > 3 and isinstance(value[0], list))):
            lines += [f"{key} = [{beside.get(key, '')}", *(f"    {literal(row)}," for row in value), "]"]
        else:
            lines.append(f"{key} = {literal(value)}{beside.get(key, '')}")
    return "\n".join(lines)
