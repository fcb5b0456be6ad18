"""What import-linter cannot see: the types that the public interface shows, and names that cross layers."""

import ast
import inspect
import sys
import typing
from importlib import import_module
from pathlib import Path

from pydantic import BaseModel

import twin.session

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("hwif", "twin", "gui")
SOURCES = {
    path.relative_to(ROOT): path.read_text("utf-8")
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}
SPECIAL = ("__init__", "__call__", "__enter__", "__iter__", "__next__")


def ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] in PACKAGES


def exported():
    """Each name in any `__all__`, with what it stands for."""
    for path, text in SOURCES.items():
        if "\n__all__" in text:
            module = import_module(".".join(path.with_suffix("").parts).removesuffix(".__init__"))
            yield from ((f"{module.__name__}.{name}", getattr(module, name)) for name in module.__all__)


def annotations(name, thing):
    """Of a function, or of a class's public fields, properties and methods, each with where it stands."""
    if inspect.isfunction(thing):
        yield from ((f"{name}({key})", hint) for key, hint in typing.get_type_hints(thing).items())
    elif inspect.isclass(thing):
        for base in filter(ours, thing.__mro__):
            fields = inspect.get_annotations(base, globals=vars(sys.modules[base.__module__]), eval_str=True)
            yield from ((f"{name}.{key}", hint) for key, hint in fields.items() if key[0] != "_")
            for key, member in vars(base).items():
                for wrapped in ("fget", "func", "__func__"):
                    member = getattr(member, wrapped, member)
                if inspect.isfunction(member) and ours(member) and (key[0] != "_" or key in SPECIAL):
                    yield from annotations(f"{name}.{key}", member)


def classes_in(hint):
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if inspect.isclass(kind := origin or hint) and ours(kind):
        yield kind
    for argument in hint if isinstance(hint, list) else arguments:
        yield from classes_in(argument)


def offenders(names):
    public = {id(thing) for _, thing in names}
    return sorted(
        {
            f"{kind.__module__}.{kind.__name__} in {where}"
            for name, thing in names
            for where, hint in annotations(name, thing)
            for kind in classes_in(hint)
            if id(kind) not in public or kind.__name__[0] == "_"
        }
    )


def test_no_public_signature_shows_a_type_that_is_not_exported():
    assert offenders(list(exported())) == []


def test_a_hidden_type_is_noticed_wherever_it_stands():
    hidden = type("Hidden", (), {"__module__": "twin"})

    class Shown(BaseModel, arbitrary_types_allowed=True):
        __module__ = "twin"
        field: tuple[hidden, ...] | None

    def function(callback: typing.Callable[[hidden], None]): ...

    found = offenders([("Shown", Shown), ("function", function)])
    assert found == ["twin.Hidden in Shown.field", "twin.Hidden in function(callback)"]


def test_our_code_takes_the_names_of_a_session_from_their_own_package():
    strays = [
        f"{path}: {alias.name}"
        for path, text in SOURCES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.ImportFrom) and node.module == "twin.scenario"
        for alias in node.names
        if alias.name in twin.session.__all__
    ]
    assert strays == []
