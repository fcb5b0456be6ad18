"""Print a pip constraint that holds each of the project's requirements at its declared floor."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = (
    each for name, listed in project["optional-dependencies"].items() if name != "dev" for each in listed
)
for requirement in (*project["dependencies"], *extras):
    if floor := re.match(r"([\w.-]+)(?:\[.*])?>=([\d.]+)", requirement):
        print(f"{floor[1]}=={floor[2]}")
