"""Output files: checked before the work starts, and replaced only by something whole."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from twin.errors import InputError
from twin.support.text import quoted


def check_outputs(outputs: Mapping[str, Path | None], inputs: Iterable[Path] = ()) -> None:
    """Raise `InputError` unless each output, given by its option's name, can be written. Changes nothing."""
    taken = {_identity(path): "an input of this run" for path in inputs}
    for option, path in outputs.items():
        if path is None:
            continue
        real = _resolved(path, f"{option} ")
        if os.path.isdir(path):
            raise InputError(f"{option} {path} is a folder; name a file in it.")
        if _is_stream(path):
            continue
        if (identity := _identity(path)) in taken:
            raise InputError(f"{option} {path} is also {taken[identity]}; choose another name.")
        taken[identity] = f"given as {option}"
        if not os.path.isdir(os.path.dirname(real)):
            raise InputError(f"{option} {path}: the folder {path.parent} does not exist; create it first.")
        try:
            existed = os.path.exists(real)
            open(real, "ab").close()
            if not existed:
                os.remove(real)
            tempfile.TemporaryFile(dir=os.path.dirname(real)).close()
        except OSError as error:
            raise InputError(f"{option} {unwritable(path, error)}") from None


def write_output(path: Path, content: bytes) -> None:
    """Write beside `path` and rename, so that a failure leaves an earlier file as it was."""
    real = Path(_resolved(path))
    draft = real.parent / f".fdtwin-{os.getpid()}.part"
    try:
        if _is_stream(path):
            path.write_bytes(content)
            return
        try:
            draft.write_bytes(content)
            draft.replace(real)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise unwritable(path, error) from None


def unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"{path} cannot be written ({error.strerror}); close what holds it, or choose another place."
    )


def _resolved(path: Path, option: str = "") -> str:
    try:
        return os.path.realpath(path)
    except ValueError:
        raise InputError(f"{option}{quoted(str(path))} cannot be a file's name; choose another.") from None


def _identity(path: Path) -> object:
    """Equal for two names of one file, hard links included."""
    try:
        status = os.stat(path)
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def _is_stream(path: Path) -> bool:
    """Whether it is a pipe or a device, such as /dev/stdout, which must not be replaced."""
    return os.path.exists(path) and not os.path.isfile(path)
