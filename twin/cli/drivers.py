"""Opening a driver, for the commands that host one."""

from pathlib import Path

from hwif import FrontEnd
from twin.cli.options import DEFAULT_SCENARIO
from twin.errors import InputError


def open_front_end(
    driver: str, scenario: str | None, config: Path | None, overrides: list[str] | None
) -> FrontEnd:
    from twin.cli.driver_config import find_driver, open_driver
    from twin.scenario import load

    if driver != "twin":
        find_driver(driver)
        if scenario is not None:
            raise InputError(f"{scenario}: only the twin takes a SCENARIO. Give {driver} --config F.toml.")
        return open_driver(driver, config, overrides or ())
    if scenario is not None and config is not None:
        raise InputError("The twin's --config is its scenario. Give SCENARIO or --config, not both.")
    return load(config or scenario or DEFAULT_SCENARIO, overrides or ()).twin()


def watts(option: str, dbm: float) -> float:
    from twin.physics import from_dbm

    if not -200 <= dbm <= 100:
        raise InputError(f"{option} is {dbm:g}; give a power from -200 to 100 dBm.")
    return from_dbm(dbm)
