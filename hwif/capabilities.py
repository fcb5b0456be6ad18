"""Whether what a front end declares can be true."""

import math
from collections.abc import Iterator
from dataclasses import fields
from numbers import Integral, Real
from typing import get_args

import numpy as np

from hwif.errors import FrontEndError
from hwif.panel import Architecture, Panel
from hwif.records import Capabilities, Clock

# A quarter of a wavelength at 1 Hz, in metres: how far from the plane a measured position may lie.
_QUARTER_WAVE_M_HZ = 7.5e7
# Far beyond any hardware. Larger values overflow the arithmetic, or ask for searches without end.
_LONGEST_DELAY_S = 1e-3
_LARGEST = {"carrier_hz": 1e14, "load_s": 3600.0, "pattern_exponent": 1e4, "chain_delay_s": _LONGEST_DELAY_S}
_LARGEST_OTHER, _FARTHEST_M, _LARGEST_FEED = 1e40, 1e5, 1e6
# Two codebooks of this many gains fit in one reply on the wire.
_MOST_CODEBOOK_GAINS = 1 << 23


class CapabilityError(FrontEndError):
    """A front end declares something impossible."""


def check_capabilities(capabilities: Capabilities) -> None:
    """Raise `FrontEndError` with every field that is wrong, and its remedy."""
    if not isinstance(capabilities, Capabilities):
        raise CapabilityError(f"capabilities() gave {type(capabilities).__name__}. Return hwif.Capabilities.")
    if faults := list(_faults(capabilities)):
        raise CapabilityError(f"The capabilities of {capabilities.name} are wrong. " + " ".join(faults))


def _faults(declared: Capabilities) -> Iterator[str]:
    carrier = list(_number("carrier_hz", declared.carrier_hz, 1e6, "hertz, not gigahertz"))
    yield from carrier
    yield from _number("sample_rate_hz", declared.sample_rate_hz, 1, "hertz")
    for name in ("antenna_noise_w", "load_s"):
        yield from _number(name, getattr(declared, name), 0, "seconds" if name == "load_s" else "watts")
    for name in ("max_power_w", "chain_noise_w", "full_scale_w"):
        if not (name == "full_scale_w" and declared.full_scale_w == math.inf):
            yield from _number(name, getattr(declared, name), 1e-40, "watts, not dBm")
    for name, least in (("max_slots", 1), ("min_dwell", 1), ("settle", 0)):
        yield from _count(name, getattr(declared, name), least)
    yield from _band_faults(declared)
    for field in fields(declared.tolerances):
        if field.type is float:
            value = getattr(declared.tolerances, field.name)
            unit = "seconds" if field.name == "chain_delay_s" else "linear units, not decibels"
            yield from _number(f"tolerances.{field.name}", value, 0, unit)
    if not declared.clocks or any(clock not in get_args(Clock) for clock in declared.clocks):
        yield f"clocks is {declared.clocks!r}. Give a tuple of 'lockstep', 'realtime' or both."
    flat_m = math.inf if carrier else _QUARTER_WAVE_M_HZ / declared.carrier_hz
    panels = [*_panel_faults("tx", declared.tx, flat_m), *_panel_faults("rx", declared.rx, flat_m)]
    yield from panels
    if not panels and _places(declared.tx) & _places(declared.rx):
        yield "A TX element and an RX element are in one place. Give both panels in the node's own frame."


def _band_faults(declared: Capabilities) -> Iterator[str]:
    if faults := list(_count("max_subcarriers", declared.max_subcarriers, 1)):
        yield from faults
    else:
        least_hz = 1e3 if declared.max_subcarriers > 1 else 0
        yield from _number("max_bandwidth_hz", declared.max_bandwidth_hz, least_hz, "hertz, not gigahertz")


def _panel_faults(side: str, panel: Panel, flat_m: float) -> Iterator[str]:
    positions = panel.positions_m
    if not (_is_array(positions, "f") and positions.ndim == 2 and positions.shape[1] == 3 and positions.size):
        yield f"{side}.positions_m is {_described(positions)}. Give floats of the shape (elements, 3)."
        return
    if not np.isfinite(positions).all():
        yield f"{side}.positions_m holds NaN or infinity. Give every element's place in metres."
    elif np.abs(positions).max() > _FARTHEST_M:
        yield f"{side}.positions_m has an element over {_FARTHEST_M:g} m away. Give its place in metres."
    elif (off_m := np.abs(positions[:, 1]).max()) > flat_m:
        yield (
            f"{side}.positions_m has an element {off_m:.3g} m off the xz-plane. "
            "Use a frame in which both panels lie at y = 0 and face +y."
        )
    elif len(_places(panel)) < panel.elements:
        yield f"{side}.positions_m has two elements in one place. Give each its own."
    if faults := list(_count(f"{side}.chains", panel.chains, 1)):
        yield from faults
    elif panel.elements % panel.chains:
        yield f"{side}.chains is {panel.chains}. Use a number that divides the {panel.elements} elements."
    elif panel.architecture == "fda" and panel.chains != panel.elements:
        yield f"{side}.chains is {panel.chains}. Use {panel.elements}: in fda each element has its own."
    if panel.architecture not in get_args(Architecture):
        yield f"{side}.architecture is {panel.architecture!r}. Use {', '.join(get_args(Architecture))}."
    if (feed := panel.feed) is not None:
        if not (_is_array(feed, "c") and feed.shape == (panel.elements,)):
            yield f"{side}.feed is {_described(feed)}. Give {panel.elements} complex gains, or None."
        elif not (np.isfinite(feed).all() and feed.all()):
            yield f"{side}.feed holds 0, NaN or infinity. Give each element's gain as it was designed."
        elif max(np.abs(feed.real).max(), np.abs(feed.imag).max()) > _LARGEST_FEED:
            yield f"{side}.feed has a gain above {_LARGEST_FEED:g}. Give the gains as designed."
    if (delay_s := panel.feed_delay_s) is not None:
        if not (_is_array(delay_s, "f") and delay_s.shape == (panel.elements,)):
            yield f"{side}.feed_delay_s is {_described(delay_s)}. Give {panel.elements} floats, or None."
        elif not np.abs(delay_s).max() <= _LONGEST_DELAY_S:
            yield f"{side}.feed_delay_s holds NaN or a delay above {_LONGEST_DELAY_S:g} s. Give seconds."
    if not (isinstance(panel.phase_range_deg, Real) and math.tau < panel.phase_range_deg <= 360):
        yield f"{side}.phase_range_deg is {panel.phase_range_deg}. Give degrees, not radians, up to 360."
    if panel.phase_bits is not None and (any(_count("", panel.phase_bits, 1)) or panel.phase_bits > 16):
        yield f"{side}.phase_bits is {panel.phase_bits}. Use 1 to 16, or None for continuous phases."
    yield from _number(f"{side}.pattern_exponent", panel.pattern_exponent, 0, "the q of cos^q")
    if not faults:
        yield from _codebook_faults(f"{side}.codebook", panel)


def _codebook_faults(name: str, panel: Panel) -> Iterator[str]:
    if (codebook := panel.codebook) is None:
        return
    if panel.architecture == "fda":
        yield f"{name} is given, but an fda panel has no analog beams. Give None, or another architecture."
    elif not (_is_array(codebook, "c") and codebook.shape[1:] == (panel.elements, panel.links)):
        yield (
            f"{name} is {_described(codebook)}. Give complex gains of the shape "
            f"(beams, {panel.elements}, {panel.links}), which is (beam, element, link), or None."
        )
    elif not 0 < codebook.size <= _MOST_CODEBOOK_GAINS:
        most = _MOST_CODEBOOK_GAINS // (panel.elements * panel.links)
        yield f"{name} has {len(codebook)} beams. Give 1 to {most}, or None where any phases can be set."
    elif not (finite := np.isfinite(codebook).all((1, 2))).all():
        yield f"{name} holds NaN or infinity in beam {finite.argmin()}. Give finite gains."
    elif (peaks := np.maximum(abs(codebook.real), abs(codebook.imag)).max((1, 2))).max() > _LARGEST_FEED:
        yield f"{name} has a gain above {_LARGEST_FEED:g} in beam {peaks.argmax()}. Give linear gains."
    elif peaks.min() < 1 / _LARGEST_FEED:
        yield (
            f"{name} has no gain above {1 / _LARGEST_FEED:g} in beam {peaks.argmin()}. "
            "Leave out a beam that switches the panel off."
        )


def _number(name: str, value: float, least: float, unit: str) -> Iterator[str]:
    if not (isinstance(value, Real) and least <= value < math.inf):
        bound = "above 0" if 0 < least < 1 else f"of at least {least:g}"
        yield f"{name} is {value}. Give a finite number {bound} ({unit})."
    elif value > (most := _LARGEST.get(name.rpartition(".")[2], _LARGEST_OTHER)):
        yield f"{name} is {value:g}. Give at most {most:g} ({unit})."


def _count(name: str, value: int, least: int) -> Iterator[str]:
    if not (isinstance(value, Integral) and value >= least):
        yield f"{name} is {value}. Give a whole number of at least {least}."


def _is_array(value: object, kind: str) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == kind


def _described(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"{value.dtype} of the shape {value.shape}"
    return f"a {type(value).__name__}, not an array"


def _places(panel: Panel) -> set[tuple[float, ...]]:
    return set(map(tuple, panel.positions_m.tolist()))
