"""A driver opened from the TOML file that configures it."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from hwif import FrontEnd
from hwif.drivers import DriverError, create
from hwif.drivers.registry import find
from twin.errors import InputError
from twin.support.messages import explain
from twin.support.tomlfile import Overrides, format_fault, parse_overrides, read_toml, set_key

FORMAT = 1


def find_driver(name: str) -> str:
    """The module that holds the driver."""
    try:
        return find(name).module
    except DriverError as error:
        raise InputError(f"--driver: {error}") from None


def open_driver(name: str, config: Path | None = None, overrides: Overrides = ()) -> FrontEnd:
    """Raises `InputError` for the name or the settings, and `FrontEndError` for the device."""
    source = str(config) if config else f"--driver {name} without --config"
    module = find_driver(name)
    settings = read_toml(config) if config else {"format": FORMAT}
    for key, value in parse_overrides(overrides):
        set_key(settings, key, value, source)
    if fault := format_fault(settings.pop("format", None), FORMAT):
        raise InputError(f"{source}: {fault}.")
    try:
        return create(name, settings, config.absolute().parent if config else None)
    except DriverError as error:
        raise InputError(str(error)) from None
    except ValidationError as error:
        lines = _explain(error, module, settings)
        raise InputError("\n".join(f"{source}: {line}" for line in lines)) from None
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


def _explain(error: ValidationError, module: str, settings: Mapping[str, Any]) -> list[str]:
    """The error only names its model, so take the one of that name that lies nearest to the driver."""
    models = [model for model in _subclasses(BaseModel) if model.__name__ == error.title]
    if models:
        parts = set(module.split("."))
        return explain(error, max(models, key=lambda m: len(parts & {*m.__module__.split(".")})), settings)
    return [f"{'.'.join(map(str, detail['loc']))}: {detail['msg']}." for detail in error.errors()]


def _subclasses(model: type[BaseModel]) -> Iterator[type[BaseModel]]:
    for child in model.__subclasses__():
        yield child
        yield from _subclasses(child)
