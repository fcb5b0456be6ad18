"""The public surface as plain data: names, parameters, command options and scenario keys."""

import dataclasses
import enum
import inspect
import typing
from importlib import import_module

from pydantic import BaseModel
from typer.main import get_command

MODULES = """hwif hwif.conformance hwif.conformance.suite hwif.drivers hwif.drivers.gnuradio hwif.recording
    twin twin.calibrate twin.cli twin.control twin.design twin.node twin.physics
    twin.scenario twin.sensing twin.sensing.music twin.station twin.studies gui.export gui.panels"""
SINGLES = (
    "twin.sensing.calibration:element_gains",
    "twin.station.service:Station",
    *(f"twin.design.baselines:{name}_design" for name in ("snr", "trace")),
)
METHODS = ("__init__", "__enter__", "__iter__", "__next__", "__call__")
_OF_LIBRARIES = {"model_config", "model_post_init", "staticMetaObject"}


def resolve(name):
    module, _, path = name.partition(":")
    found = import_module(module)
    for part in path.split("."):
        found = inspect.getattr_static(found, part) if inspect.isclass(found) else getattr(found, part)
    return found


def parameters(function):
    """Each as `name`, `name=default`, or with a leading `*` where it can only be given by name."""
    function = getattr(function, "__func__", function)
    return [
        {p.KEYWORD_ONLY: "*", p.VAR_POSITIONAL: "...", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        + p.name
        + ("" if p.default is p.empty else f"={_default(p.default)}")
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "cls")
    ]


def attributes(kind):
    """The public fields, members and properties of a class."""
    found = {name for name in dir(kind) if not name.startswith("_")}
    if dataclasses.is_dataclass(kind):
        found |= {field.name for field in dataclasses.fields(kind)}
    return found | set(getattr(kind, "model_fields", ())) | set(getattr(kind, "__members__", ()))


def options():
    from twin.cli.app import app

    return {
        name: [word for p in command.params for word in (*p.opts, *p.secondary_opts) if word.startswith("-")]
        for name, command in get_command(app).commands.items()
    }


def keys(model, prefix=""):
    for name, field in model.model_fields.items():
        yield prefix + name
        for inner in _models(field.annotation):
            yield from keys(inner, f"{prefix}{name}.")


def describe():
    """What `names.json` holds. Run it once on a release, and never again for that release."""
    from twin.scenario import Scenario

    names, calls, members = list(SINGLES), {}, {}
    for module in map(import_module, MODULES.split()):
        own = (n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__)
        names += [f"{module.__name__}:{n}" for n in getattr(module, "__all__", own) if not n.startswith("_")]
    for name in names:
        if inspect.isfunction(found := resolve(name)):
            calls[name] = parameters(found)
        elif inspect.isclass(found):
            ours = [k for k in found.__mro__ if k.__module__.split(".")[0] in ("twin", "hwif", "gui")]
            declared = {n for k in ours for n in (*vars(k), *vars(k).get("__annotations__", ()))}
            members[name] = sorted((attributes(found) & declared) - _OF_LIBRARIES)
            for member in declared & {*members[name], *METHODS}:
                value = inspect.getattr_static(found, member, None)
                if inspect.isfunction(getattr(value, "__func__", value)) and not issubclass(found, enum.Enum):
                    calls[f"{name}.{member}"] = parameters(value)
    return {
        "names": sorted(names),
        "members": members,
        "calls": calls,
        "options": options(),
        "scenario": list(keys(Scenario)),
    }


def _default(value):
    return repr(value) if isinstance(value, int | float | str | None) or value == () else "?"


def _models(annotation):
    if inspect.isclass(annotation) and not typing.get_args(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models(argument)
