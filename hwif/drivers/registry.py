"""Drivers by name: any installed package may add one to the entry-point group `fdtwin.drivers`."""

import difflib
import re
from collections.abc import Mapping
from contextlib import ExitStack
from importlib import metadata
from pathlib import Path
from typing import Any

from hwif.capabilities import check_capabilities
from hwif.errors import FrontEndError
from hwif.frontend import FrontEnd

GROUP = "fdtwin.drivers"
# Where a module's name would mislead pip.
_DISTRIBUTIONS = {"serial": "pyserial", "usb": "pyusb", "yaml": "pyyaml", "adi": "pyadi-iio"}


class DriverError(ValueError):
    """A driver is unknown, or is not installed in full."""


def names() -> list[str]:
    """The installed drivers. None of them is imported."""
    return sorted(metadata.entry_points(group=GROUP).names)


def create(name: str, settings: Mapping[str, Any] | None = None, folder: Path | None = None) -> FrontEnd:
    """Open a driver and check its capabilities. Paths in `settings` are relative to `folder`.

    Raises `DriverError`, the driver's own `ValueError` for bad settings, or `FrontEndError`.
    """
    entry = find(name)
    with ExitStack() as stack:
        try:
            driver = entry.load()(settings or {}, folder or Path.cwd())
            if not isinstance(driver, FrontEnd):
                raise DriverError(f"{entry.value} returned {type(driver).__name__}. Return a hwif.FrontEnd.")
            stack.enter_context(driver)
            check_capabilities(driver.capabilities())
        except ImportError as error:
            raise DriverError(_explain_import(entry, error)) from error
        except (ValueError, FrontEndError):
            raise
        except Exception as error:
            raise FrontEndError(
                f"The {name} driver failed to open with {type(error).__name__}: {error}. "
                "Check the device and the driver's settings."
            ) from error
        stack.pop_all()
    return driver


def find(name: str) -> metadata.EntryPoint:
    found = {entry.value: entry for entry in metadata.entry_points(group=GROUP, name=name)}
    if len(found) > 1:
        raise DriverError(f"{' and '.join(found)} are both installed as {name}. Uninstall or rename one.")
    if not found:
        known = names()
        close = "".join(
            f" Did you mean {word}?" for word in difflib.get_close_matches(name.lower(), known, 1)
        )
        raise DriverError(
            f"There is no driver {name!r}.{close} Install its package, or use one of: {', '.join(known)}."
        )
    return found.popitem()[1]


def _explain_import(entry: metadata.EntryPoint, error: ImportError) -> str:
    module = (error.name or "").partition(".")[0]
    if not isinstance(error, ModuleNotFoundError) or module in ("", entry.module.partition(".")[0]):
        return f"The {entry.name} driver cannot be imported: {error}. Install its package again."
    package = _DISTRIBUTIONS.get(module, module.replace("_", "-"))
    target = package
    if entry.dist is not None:
        # An extra also brings what the missing package itself needs in order to work.
        pattern = rf"{re.escape(package)}(?![\w.-]).*extra == ['\"]([\w.-]+)"
        matches = (re.match(pattern, line, re.IGNORECASE) for line in entry.dist.requires or ())
        extras = {match[1] for match in matches if match} - {"all", "dev"}
        if extras:
            needs = [line for line in entry.dist.requires or () if re.search(rf"== .{min(extras)}.$", line)]
            target = " ".join(f'"{line.partition(";")[0].strip()}"' for line in needs)
    return f"The {entry.name} driver needs {module}, which is not installed. Run: pip install {target}"
