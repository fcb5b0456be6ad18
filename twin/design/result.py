"""What the designer returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hwif import Beams
from hwif.arrays import Complex
from twin.design.problem import Problem, coupling_of

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Design:
    """Beams on the codebook and within the power and SI limits, and what they were verified to reach."""

    beams: Beams
    rate_bps_hz: float
    rate_bound_bps_hz: float
    """No beams within the problem's limits have a higher rate."""
    peb_m: float
    """The worst over the points."""
    peb_met: bool
    power_w: float
    """In the worst slot, like `si_w` and `residual_w`."""
    si_w: float
    """The ceiling under the problem's uncertainty, with the UE's echo in the full problem."""
    residual_w: float
    """What digital cancellation is expected to leave of that."""
    binding: tuple[str, ...]
    """The limits that are reached or missed, of "power", "si", "residual", "peb", "snr" and "rate"."""
    history: tuple[tuple[float, float], ...]
    """The rate and the PEB after each alternation, after each round of refinement, and as returned."""
    algorithm: str
    merit: tuple[float, ...] = field(repr=False)
    """Orders designs for one problem: the rate's floor, then the PEB limit, then the objective."""
    warm: object = field(repr=False)
    """Opaque. What `redesign` needs to continue from this design."""

    def better_than(self, other: "Design | None") -> bool:
        """Whether to prefer this design to another for the same problem."""
        return other is None or self.merit > other.merit

    def save(self, file: str | Path | BinaryIO, problem: Problem) -> None:
        """Write the paper's `w_tx`, `v`, `w_rx` and `d` for each slot, as a compressed `.npz`.

        `d` is the carrier's. A wide band adds `offsets_hz`, and every tone's as `d_to_tones` over `d_nodes`.
        """
        tx, rx = problem.radio.tx.panel, problem.radio.rx.panel
        slots = len(self.beams.precoder)
        # A fully digital side is an identity in every slot, which is neither copied nor multiplied.
        w_tx, w_rx = (
            np.broadcast_to(np.eye(panel.elements, dtype=complex), (slots, panel.elements, panel.elements))
            if panel.architecture == "fda"
            else panel.matrix(gains)
            for panel, gains in ((tx, self.beams.tx), (rx, self.beams.rx.conj()))
        )

        def canceller(si_channel: Complex) -> Complex:
            d = -si_channel.astype(complex)
            d = d if rx.architecture == "fda" else w_rx.conj().swapaxes(1, 2) @ d
            d = d if tx.architecture == "fda" else d @ w_tx
            return np.broadcast_to(d, (slots, rx.chains, tx.chains))

        band = problem.radio.band
        tones: dict[str, Any] = {}
        if band.wide:
            across = coupling_of(problem).across(problem.radio)
            tones = {
                "offsets_hz": band.offsets_hz,
                "d_nodes": np.stack([canceller(each.matrix) for each in across.couplings], 1),
                "d_to_tones": band.delayed(across.delay_s)[:, None] * across.nodes.interpolation,
            }
        np.savez_compressed(
            file,
            format=FORMAT,
            w_tx=w_tx,
            v=self.beams.precoder,
            w_rx=w_rx,
            d=canceller(problem.si_channel),
            rate_bps_hz=self.rate_bps_hz,
            peb_m=self.peb_m,
            history=np.array(self.history),
            **tones,
        )
