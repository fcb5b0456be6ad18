"""The field's terms in plain words, for tool tips."""

import re

# Each is found by its pattern, in whatever text uses it.
_TERMS = {
    r"\b(binds|bound by)\b": "A limit binds when the beams are right at it: easing it would buy more rate.",
    r"\bpending\b": "A setting is pending until beams that obey it are in force at the front end.",
    r"\bunused\b": "A setting is unused while people are tracked, since no beams are designed for them.",
    r"\bcoasting\b": "A track is coasting while its echo is missing, so that its place is only a prediction.",
    r"\btracking\b": "Tracking means that the controller follows at least one target.",
    r"\bsearching\b": "Searching means that the controller has no track, and sweeps its beams to find a "
    "target.",
    r"\blink down\b": "The link is down when the front end does not answer. It is tried again.",
    r"\bPEB\b": "PEB is the position error bound: the least error with which one block of samples can place "
    "the target, under the beams in force.",
    r"σ": "σ is the track's own uncertainty: the error that the tracker expects of its position.",
    r"\bSI\b": "SI is self-interference: the node's own signal, which leaks from its transmitter into its "
    "receiver.",
    r"\bSNR\b": "SNR is the signal-to-noise ratio: how far an echo stands above the noise.",
    r"\bUE\b": "The UE is the user's device, which receives the downlink and reports its own place.",
    r"\btruth\b": "The truth is what really happens, as the twin or a motion capture knows it. The "
    "controller never sees it.",
}


def explain(*texts: str) -> list[str]:
    """A sentence for each term that any of `texts` uses, such as "binds" or "PEB"."""
    text = " ".join(texts)
    return [meaning for pattern, meaning in _TERMS.items() if re.search(pattern, text, re.IGNORECASE)]
