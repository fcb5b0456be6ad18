"""What keeps the power from rising when settings pass from one source to another."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from twin.control.settings import DesignSection, Settings

# The SI limit counts too: where it binds, a higher one lets more power out.
_GUARDED = ("max_power_dbm", "max_si_dbm")


class PowerCap:
    """The guarded limits as the operator last set them, or as they last stood on a remote front end."""

    def __init__(self) -> None:
        self._most: dict[str, float] = {}

    def set(self, design: DesignSection, keys: Mapping[str, Any] | None = None) -> None:
        """Take the guarded limits of `design`, or those of them that are among `keys`."""
        self._most |= {key: getattr(design, key) for key in _GUARDED if keys is None or key in keys}

    def excess(self, keys: Mapping[str, Any]) -> dict[str, float]:
        """Those of `keys` that lie above the cap, each with the most that it may be."""
        return {key: most for key, most in self._most.items() if keys.get(key, most) > most}

    def lowered(self, settings: Settings) -> Settings:
        """`settings` with neither its limits nor its schedule above the cap."""
        design = settings.design.model_copy(update=self.excess(settings.design.model_dump()))
        schedule = tuple((time_s, keys | self.excess(keys)) for time_s, keys in settings.schedule)
        return replace(settings, design=design, schedule=schedule)

    def handed_over(self, settings: Settings) -> Settings:
        """`settings` for another front end. On its clock any event may be due at once, so none may raise."""
        settings, present = self.lowered(settings), PowerCap()
        present.set(settings.design)
        return present.lowered(settings)


def highest_power_dbm(settings: Settings) -> float:
    """Now, or at any time of the schedule."""
    now_dbm = settings.design.max_power_dbm
    return float(max([now_dbm, *(keys.get("max_power_dbm", now_dbm) for _, keys in settings.schedule)]))
