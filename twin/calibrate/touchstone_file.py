"""Touchstone 1 and 2 as S-parameters. scikit-rf reads the numbers.

It reads the option line by position, stops at an information block, and scales version 1's Y, G and H as if
they were Z. So it is given a tidied text that claims to hold S, and the conversion is done here.
"""

import re
import warnings
from dataclasses import dataclass, field
from io import StringIO
from pathlib import Path

import numpy as np

from hwif.arrays import Complex, Real
from twin.errors import InputError

_OPTIONS = {
    "unit": ("ghz", "mhz", "khz", "hz"),
    "parameter": ("s", "y", "z", "g", "h"),
    "format": ("ma", "db", "ri"),
}
"""The first of each is the default."""
# For each port, 1 where the matrix gives its voltage and -1 where it gives its current.
_GIVES = {"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}
_KEYWORD = re.compile(r"\[([^]]*)](.*)")
# 120 dB of gain. No measurement has that, and products of larger values could overflow.
_MAX_SCATTERING = 1e6


@dataclass
class _Tidied:
    lines: list[str] = field(default_factory=list)
    keywords: dict[str, str] = field(default_factory=dict)
    parameter: str = ""


def read_scattering(path: Path, max_bytes: int) -> tuple[Real, Complex]:
    """Rising frequencies in hertz, and S as (frequency, port, port). Raises `InputError`."""
    try:
        # Not skrf.Network, which would first try to unpickle the file.
        from skrf.io.touchstone import Touchstone
    except ModuleNotFoundError:
        raise InputError("Reading Touchstone needs scikit-rf. Install it: pip install scikit-rf") from None
    try:
        if path.stat().st_size > max_bytes:
            raise ValueError(f"it is larger than {max_bytes >> 20} MiB")
        raw = path.read_bytes()
        # Only comments can hold other than ASCII, so any code page will do.
        wide = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        tidied = _tidy(raw.decode("utf-16" if wide else "utf-8-sig", "replace"))
        version_2 = "version" in tidied.keywords
        text = StringIO("\n".join(tidied.lines) + "\n")
        text.name = path.name.lower()
        with warnings.catch_warnings(action="ignore"):
            parsed = Touchstone(text)
            frequencies_hz, values = parsed.get_sparameter_arrays()
            if len(values) and tidied.parameter != "s":
                ohms = np.real(parsed.z0)[0] if version_2 else np.ones(values.shape[-1])
                values = _scattering(values, tidied.parameter, ohms)
            rising = np.isfinite(frequencies_hz).all() and (np.diff(frequencies_hz) > 0).all()
            if not (len(values) and rising and (np.abs(values) < _MAX_SCATTERING).all()):
                raise ValueError("it must hold finite values below 120 dB, at rising frequencies")
        if (stated := int(tidied.keywords.get("number of frequencies", len(values)))) != len(values):
            raise ValueError(f"it announces {stated} frequencies and holds {len(values)}")
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the name.") from None
    except Exception as error:  # The parser raises whatever its input happens to cause.
        raise InputError(f"{path} is not usable Touchstone: {error}. Export it again as .sNp.") from None
    return frequencies_hz, values


def _tidy(text: str) -> _Tidied:
    tidied, informing = _Tidied(), False
    for whole in StringIO(text, newline=None):
        line = whole.partition("!")[0].strip().lower()
        if keyword := _KEYWORD.match(line):
            name, value = " ".join(re.split(r"[\s_-]+", keyword[1].strip())), keyword[2].strip()
            if name in ("begin information", "end information"):
                informing = name == "begin information"
            elif name == "end":
                break
            elif not informing:
                tidied.keywords[name] = value
                # Version 2.1 adds nothing that is read here, and older parsers do not know it.
                value = "2.0" if (name, value) == ("version", "2.1") else value
                spelt = name.replace("two port", "two-port").replace("mixed mode", "mixed-mode")
                tidied.lines.append(f"[{spelt.title()}] {value}")
        elif informing or not line:
            continue
        elif not line.startswith("#"):
            tidied.lines.append(line)
        elif not tidied.parameter:
            options, ohms = _options(line[1:].split())
            tidied.parameter = options["parameter"]
            tidied.lines.append(f"# {options['unit']} s {options['format']} r {ohms}")
    if informing:
        raise ValueError("its [Begin Information] has no [End Information]")
    if tidied.keywords.get("matrix format", "full") != "full" and "two port data order" in tidied.keywords:
        # A triangle has no order, and scikit-rf would mirror the half that it has not filled.
        tidied.lines.append("[Two-Port Data Order] 12_21")
    tidied.parameter = tidied.parameter or "s"
    return tidied


def _options(words: list[str]) -> tuple[dict[str, str], str]:
    """The option line's choices and its reference resistances. Any may be left out, in any order."""
    chosen: dict[str, str] = {}
    ohms: list[str] = []
    after_r = False
    for word in words:
        kind = next((kind for kind, choices in _OPTIONS.items() if word in choices), None)
        if kind is not None and chosen.setdefault(kind, word) != word:
            raise ValueError(f"its option line has both {chosen[kind].upper()} and {word.upper()}")
        if kind is not None or word == "r":
            after_r = word == "r"
        elif after_r and re.match(r"[(+]?\.?\d", word):
            ohms.append(word)
        else:
            raise ValueError(f"its option line has {word[:20]!r}, which is no unit, parameter or format")
    return {kind: choices[0] for kind, choices in _OPTIONS.items()} | chosen, " ".join(ohms) or "50"


def _scattering(matrix: Complex, parameter: str, ohms: Real) -> Complex:
    """S = D (M + I)⁻¹ (M − I), where M is `matrix` normalised to `ohms`, and D holds the signs `_GIVES`."""
    ports = matrix.shape[-1]
    if parameter in ("g", "h") and ports != 2:
        raise ValueError(f"{parameter.upper()}-parameters are defined only for two ports")
    signs = np.broadcast_to(_GIVES[parameter], ports)
    scale = ohms ** (-signs / 2)
    normalised, identity = scale[:, None] * matrix * scale, np.eye(ports)
    return np.asarray(signs[:, None] * np.linalg.solve(normalised + identity, normalised - identity))
