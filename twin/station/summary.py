"""Telemetry in words, for the console's headline and for the terminal."""

import math
import time
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from hwif.arrays import Real
from twin.physics.units import to_db, to_dbm
from twin.station.protocol import HEARTBEAT_S
from twin.station.records import Event, Status, Telemetry, Traces
from twin.station.terms import explain

Tone: TypeAlias = Literal["plain", "good", "warn", "bad"]

_WINDOW_S = 1.0
_SLOW = 0.9
# Two heartbeats.
_SILENT_S = 2 * HEARTBEAT_S
# An exact null is only rounding error.
_LEAST_DBM = -150
# An error is within twice its RMS at least 95% of the time, and within three times 99.7%.
_DOUBTFUL, _CONTRADICTED = 2.0, 3.0
_STATE_TONES: dict[str, Tone] = {"tracking": "good", "coasting": "warn", "link down": "bad", "TX off": "warn"}
_SOURCES = {"twin": "Twin", "recording": "Recording", "remote": "Remote front end"}
_SIGMA, _EXCEEDED = "Error bound (track's σ)", "the true error is far larger"
_FAULTS = {
    "clipped": "The receiver clips. Lower the power or the SI limit.",
    "late": "Beams took effect later than was promised. Raise the load time that its driver states.",
}
_BOUND = (
    "How far off the position may be, by the controller's own reckoning: the larger of the PEB and σ, or σ "
    "alone for people. It is amber when it is over its limit, or when the true error is over three times as "
    "large."
)
_MEANINGS = {
    "Controller": "What the controller is doing, and how many targets it follows.",
    "Track error": "The distance from the worst track to its true target: the median over the last second.",
    "Error bound (PEB)": _BOUND,
    _SIGMA: _BOUND,
    "Downlink rate": "The data that the beams can carry to the UE, in bits a second for each hertz of the "
    "band: the median over the last second. The bound is what all the power, aimed at the UE alone, would "
    "carry.",
    "SI after beams": "The SI that still reaches the receiver's converters once the beams have steered away "
    "from it: the worst in the last second. It is amber when it is over its limit.",
    "SI after cancelling": "All that is left once the SI has been subtracted from the samples, against the "
    "noise: the median over the last second. At 0 dB only noise is left.",
    "Real-time pace": "The seconds of signal that are processed in each second of the clock. At 1 the "
    "controller keeps up. A lost block is one that never reached it.",
}


@dataclass(frozen=True)
class Figure:
    """One headline figure, in words."""

    name: str
    value: str
    note: str = ""
    tone: Tone = "plain"


def figures(telemetry: Telemetry, traces: Traces, truth: Traces) -> list[Figure]:
    """The headline figures, over the last second of `traces` and `truth`."""
    status = telemetry.status
    since_s = status.elapsed_s - _WINDOW_S

    def typical(name: str, source: Traces = traces) -> float:
        values = _recent(source, name, since_s)
        return float(np.median(values)) if len(values) else math.nan

    tracks = (
        len(telemetry.estimate.tracks)
        if telemetry.estimate and not (status.link_error or (status.halted and not status.ended))
        else 0
    )
    state = (
        "opening"
        if status.opening
        else "ended"
        if status.ended
        else "stopped"
        if status.halted
        else "paused"
        if status.paused
        else status.state
    )
    people, error_m = bool(telemetry.setup and telemetry.setup.people), typical("error_m", truth)
    sigma_m = typical("sigma_m") if tracks else math.nan
    si_w = np.concatenate([_recent(traces, name, since_s) for name in ("si_analog_w", "scan_si_analog_w")])
    si_dbm = to_dbm(si_w.max()) if len(si_w) else math.nan
    max_si_dbm = status.design.get("max_si_dbm", math.nan)
    rate = typical("rate_bps_hz")
    return [
        Figure(
            "Controller",
            state[:1].upper() + state[1:],
            {0: "no track", 1: "1 track"}.get(tracks, f"{tracks} tracks"),
            _STATE_TONES.get(state, "plain"),
        ),
        Figure(
            "Track error",
            _length(error_m),
            "against the truth" if telemetry.truth else "no truth to compare",
        ),
        _body_bound(sigma_m, error_m)
        if people
        else _point_bound(typical("peb_m"), sigma_m, status.design.get("max_peb_m", math.nan), error_m),
        Figure(
            "Downlink rate",
            _number(typical("scan_rate_bps_hz") if math.isnan(rate) else rate, ".2f", "bit/s/Hz"),
            "no UE reports"
            if lacks_ue(telemetry, traces)
            else f"bound {_number(typical('rate_bound_bps_hz'), '.2f', 'bit/s/Hz')}",
        ),
        Figure(
            "SI after beams",
            f"< {_number(_LEAST_DBM, '.0f', 'dBm')}"
            if -math.inf < si_dbm < _LEAST_DBM
            else _number(si_dbm, ".1f", "dBm"),
            f"limit {_number(max_si_dbm, '.4g', 'dBm')}",
            _tone(si_dbm, max_si_dbm + 0.01),
        ),
        Figure(
            "SI after cancelling",
            _number(to_db(typical("si_residual_w") / (typical("noise_w") or math.nan)), "+z.1f", "dB"),
            # No model takes a body's echo out of it.
            "with people's echoes" if people else "with noise, over the noise",
        ),
        Figure(
            "Real-time pace",
            _number(status.pace, ".2f", "×"),
            f"{status.blocks_lost:,} of {status.blocks + status.blocks_lost:,} blocks lost",
            "warn" if "lost" in status.faults or _slow(status) else "plain",
        ),
    ]


def meaning(figure: Figure) -> list[str]:
    """One of the `figures` in plain words, and then each term that it uses."""
    words = _MEANINGS[figure.name]
    return [words, *explain(figure.name, figure.value, figure.note, words)]


def lacks_ue(telemetry: Telemetry, traces: Traces) -> bool:
    """Whether blocks come without a UE's report, and the controller has no earlier one to give a rate by."""
    if telemetry.estimate is None or np.isfinite(telemetry.estimate.ue_m).all():
        return False
    return not len(_recent(traces, "rate_bound_bps_hz", telemetry.status.elapsed_s - _WINDOW_S))


def source_figure(telemetry: Telemetry) -> Figure:
    """Where the blocks come from."""
    status, setup = telemetry.status, telemetry.setup
    name = status.scenario
    if status.source == "remote":
        name = f"{setup.capabilities.name} at {status.front_end}" if setup else status.front_end
    return Figure("Source", _SOURCES.get(status.source, "Source unknown"), name)


def tx_figure(telemetry: Telemetry, silent_s: float) -> Figure:
    """What the front end reports of TX. `silent_s` is the time since the controller was last heard.

    The tone is "bad" while an antenna radiates, "good" while a simulated one does, and "warn" in doubt.
    """
    status, setup = telemetry.status, telemetry.setup
    if silent_s > _SILENT_S:
        return Figure("TX", "not confirmed", "The controller does not answer. TX may be on.", "warn")
    power = _number(to_dbm(status.radiated_w), "z.1f", "dBm") if status.radiated_w > 0 else "? dBm"
    node = setup.capabilities if setup else None
    if status.source == "recording" or (node and not (node.steerable or node.radiates)):
        then = {"on": f" It was made with TX on, at {power}.", "off": " It was made with TX off."}
        return Figure("TX", "off", "A recording radiates nothing." + then.get(status.tx, ""))
    asked = f"TX {'on' if status.tx_on else 'off'} was asked for."
    if status.tx == "not confirmed":
        return Figure("TX", status.tx, f"No block has come from the front end lately. {asked}", "warn")
    if status.tx == "off":
        return Figure("TX", "off", asked if status.tx_on else "As the front end reports.")
    simulated = node is not None and not node.radiates
    note = asked if not status.tx_on else "Simulated." if simulated else "The antenna radiates."
    return Figure("TX", f"on, {power}", note, "good" if simulated else "bad")


def clock_time(event: Event) -> str:
    """The local time of day, to a tenth of a second."""
    return f"{time.strftime('%H:%M:%S', time.localtime(event.wall_s))}.{int(event.wall_s % 1 * 10)}"


def warnings(telemetry: Telemetry) -> list[str]:
    """What is wrong now, gravest first, each with its cause and what to do."""
    status = telemetry.status
    if status.halted:
        return [status.halted]
    if status.link_error:
        return [f"The link is down, and is being tried again. {status.link_error}"]
    found = [text for fault, text in _FAULTS.items() if fault in status.faults]
    found += status.limits
    # The controller has its own warning of lost blocks.
    if _slow(status) and "lost" not in status.faults:
        found.append("The loop is slower than real time. Close other programs or lower frame.blocks_per_s.")
    if status.state == "tracking" and telemetry.design and not telemetry.design.peb_met:
        found.append(
            "No beams meet the PEB limit here. Raise that limit or the power, or bring the target nearer."
        )
    return found


def _point_bound(peb_m: float, sigma_m: float, limit_m: float, error_m: float) -> Figure:
    """The larger of the PEB and the track's own uncertainty. It is green only if the truth agrees."""
    name, bound_m, note = "Error bound (PEB)", peb_m, f"limit {_length(limit_m)}"
    if sigma_m > peb_m or (math.isnan(peb_m) and math.isfinite(sigma_m)):
        name, bound_m, note = _SIGMA, sigma_m, f"PEB {_length(peb_m)}, {note}"
    if error_m > _CONTRADICTED * bound_m:
        return Figure(name, _length(bound_m), _EXCEEDED, "warn")
    tone = _tone(bound_m, limit_m)
    doubtful = error_m > min(_DOUBTFUL * bound_m, limit_m)
    return Figure(name, _length(bound_m), note, "plain" if tone == "good" and doubtful else tone)


def _body_bound(sigma_m: float, error_m: float) -> Figure:
    if error_m > _CONTRADICTED * sigma_m:
        return Figure(_SIGMA, _length(sigma_m), _EXCEEDED, "warn")
    return Figure(_SIGMA, _length(sigma_m), "on the floor plan")


def _recent(traces: Traces, name: str, since_s: float) -> Real:
    if name not in traces:
        return np.empty(0)
    values = traces[name][np.searchsorted(traces["elapsed_s"], since_s) :]
    return values[~np.isnan(values)]


def _slow(status: Status) -> bool:
    return status.pace < _SLOW and not status.paused


def _tone(value: float, limit: float) -> Tone:
    return "plain" if not math.isfinite(value) else "good" if value <= limit else "warn"


def _number(value: float, form: str, unit: str) -> str:
    return f"{value:{form}} {unit}".replace("-", "−") if math.isfinite(value) else "—"


def _length(metres: float) -> str:
    return _number(metres, ".3g", "m") if metres >= 1 else _number(1e3 * metres, ".1f", "mm")
