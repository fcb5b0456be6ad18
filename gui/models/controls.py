"""What the operator can change, and why sometimes not."""

from dataclasses import dataclass

from gui.models.store import Store

ALGORITHMS = {"fcps": "Algorithm 1: phase shifters", "pcm": "Algorithm 2: metasurface"}
NO_DESIGNER = "The designer is not used for people: one table of beams lights every torso."


@dataclass(frozen=True)
class Limit:
    """A key of `[design]`. The controller judges a value: the range here only bounds what can be typed."""

    key: str
    name: str
    unit: str
    scale: float
    """Shown units in one of the key's."""
    step: float
    least: float
    greatest: float
    for_people: bool = True
    """False for a key that only the designer reads."""


LIMITS = (
    Limit("max_power_dbm", "Power", "dBm", 1, 1, -300, 100),
    Limit("max_si_dbm", "SI limit", "dBm", 1, 1, -300, 100),
    Limit("max_peb_m", "PEB limit", "mm", 1e3, 1, 0, 1e9, for_people=False),
    Limit("period_s", "Period", "ms", 1e3, 10, 0, 1e9, for_people=False),
)


def obstacle(store: Store, now_s: float, need: str = "") -> str:
    """Why a control cannot be worked; empty if it can.

    `need` is "controller" for that alone, "limits", "steering", "timeline", "recent" for saving the last
    seconds, a front end's control, or empty for a running loop.
    """
    latest = store.latest
    if not store.connected(now_s):
        return "The controller does not answer."
    if latest.status.state == "calibrating":
        return "A calibration is under way."
    if need == "controller":
        return f"{latest.status.opening} is being opened." if latest.status.opening else ""
    if need == "recent":
        if latest.status.source == "recording":
            return "This is a recording already."
        return "" if latest.status.blocks else "No block has come yet."
    if need == "timeline":
        if latest.timeline is None:
            return "Only a recording has a timeline."
        return "" if latest.status.ended else latest.status.halted
    # Limits stay open after a halt, since a lower one may be its cure.
    if latest.status.halted and need != "limits" and not (latest.status.ended and need == "restart"):
        return latest.status.halted
    if not need:
        return ""
    if not latest.setup:
        return "No front end has answered yet."
    capabilities = latest.setup.capabilities
    if need in ("limits", "steering"):
        return "" if capabilities.steerable else f"{capabilities.name} cannot be steered."
    if latest.status.link_error:
        return "The link to the front end is down."
    return "" if need in capabilities.controls else f"{capabilities.name} has no {need} control."
