"""A scenario as the settings of the `twin` driver."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hwif import FrontEnd
from twin.scenario.model import FORMAT, Scenario


def create_twin(settings: Mapping[str, Any], folder: Path) -> FrontEnd:
    return Scenario.model_validate({"format": FORMAT, **settings}, context={"folder": folder}).twin()
