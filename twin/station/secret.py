"""The secret by which a station knows its owner's clients.

Each station makes a new one, in a file that is named after its endpoint. So a program that takes the port
while no station runs can learn only a secret that is no longer of use.
"""

import ipaddress
import os
import re
import secrets
import socket
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from hwif.transport.endpoint import Endpoint
from twin.errors import InputError

_VARIABLE = "FDTWIN_STATION_SECRET"
_LEAST_CHARACTERS = 16
STRANGER = (
    "This controller admits only the account that started it. Run the client under that account, with the "
    f"same home folder and release. Through a tunnel, give both ends the same {_VARIABLE}."
)


def publish(address: Endpoint) -> tuple[str, Path]:
    """A secret for the station that has bound `address`, and the file in which its clients find it."""
    secret = os.environ.get(_VARIABLE) or secrets.token_hex(32)
    if len(secret) < _LEAST_CHARACTERS or not secret.isascii():
        raise InputError(f"{_VARIABLE} is weak. Give {_LEAST_CHARACTERS} or more ASCII characters.")
    faults = []
    for folder in _folders():
        try:
            folder.mkdir(0o700, exist_ok=True)
            _check_owner(folder)
            folder.chmod(0o700)
            # Only its owner can read what mkstemp makes, whatever the umask.
            handle, draft = tempfile.mkstemp(dir=folder)
            with os.fdopen(handle, "w", encoding="ascii") as file:
                file.write(secret)
            return secret, Path(draft).replace(folder / _name(address))
        except OSError as error:
            faults.append(f"{folder} ({error.strerror})")
    raise InputError(
        f"The controller's secret cannot be kept in {' or '.join(faults)}. "
        "Give this account a home folder that it can write to."
    )


def find(address: Endpoint) -> str:
    """The secret of this account's station at `address`. Empty if there is none."""
    found = []
    for folder in _folders():
        with suppress(OSError, UnicodeError):
            _check_owner(folder)
            path = folder / _name(address)
            found.append((path.stat().st_mtime, path.read_text("ascii")))
    return os.environ.get(_VARIABLE) or max(found, default=(0.0, ""))[1]


def _folders() -> list[Path]:
    """The second is for an account whose home cannot be written. On Windows both lie in its profile."""
    folders = []
    with suppress(RuntimeError):
        folders.append(Path.home() / ".fdtwin")
    with suppress(OSError):
        account = "" if sys.platform == "win32" else f"-{os.geteuid()}"
        folders.append(Path(tempfile.gettempdir()) / f"fdtwin{account}")
    return folders


def _check_owner(folder: Path) -> None:
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or (sys.platform != "win32" and found.st_uid != os.geteuid()):
        raise PermissionError(0, "it is not a folder of this account's own")


def _name(address: Endpoint) -> str:
    # Machines may share a home folder.
    host = ipaddress.ip_address(address.host.strip("[]"))
    return re.sub(r"[^\w.-]", "_", f"{socket.gethostname()}-{host}-{int(address.port)}.secret")
