"""A key that names a file, relative to the file that holds the key."""

import os
from pathlib import Path
from typing import Annotated, TypeAlias

from pydantic import AfterValidator, ValidationInfo


def _absolute(path: Path, info: ValidationInfo) -> Path:
    if any(char < " " for char in str(path)):
        raise ValueError("a backslash in double quotes starts an escape; write the path with /")
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    # A scenario written on Windows is to run anywhere.
    return Path(os.path.realpath(folder / os.path.expanduser(str(path).replace("\\", "/"))))


FilePath: TypeAlias = Annotated[Path, AfterValidator(_absolute)]
