"""The tables that align the chains: beams on the SI's strongest modes, from one TX chain at a time.

They hear the SI with so little power that the room's echoes hardly count, and they rely on no null.
"""

from dataclasses import dataclass, replace

import numpy as np

from hwif import Beams, Panel
from hwif.arrays import Complex, Real
from twin.physics.chains import groups
from twin.physics.codebook import aimed
from twin.physics.link import power
from twin.sensing.alignment import page_label
from twin.sensing.hardware_estimate import HardwareEstimate

# Free space between two panels has about this many strong modes.
_MODES = 4


@dataclass(frozen=True, eq=False)
class AlignmentPage:
    beams: Beams
    """A lit slot has a precoder of 1 on its chain."""
    radiated_w: Real
    """(slot,)."""
    si_w: Real
    """(slot,). By the model, and no less than through beams that suit no mode."""

    def within(self, power_w: float, si_w: float) -> Beams:
        room = np.minimum(power_w / (self.radiated_w + 1e-300), si_w / (self.si_w + 1e-300))
        return replace(
            self.beams, precoder=self.beams.precoder * np.sqrt(room * (self.radiated_w > 0))[:, None]
        )


def alignment_pages(hardware: HardwareEstimate, slots: int) -> list[AlignmentPage]:
    """Each pattern in turn under each TX chain in turn. Slots that are left over stay dark."""
    tx, rx, coupling = hardware.radio.tx.panel, hardware.radio.rx.panel, hardware.coupling.carrier
    modes = coupling.leading
    # A second pattern is what shows whether the model holds, where a chain has the elements for one.
    variety = max(panel.elements // groups(panel) for panel in (tx, rx))
    modes = modes[: min(max(2, slots // tx.chains), _MODES, variety)].conj()
    tx_gains = _matched(tx, modes.conj())
    rx_gains = _matched(rx, coupling.forward(modes))
    total, entry_w = len(modes) * tx.chains, float(np.mean(np.abs(coupling.matrix) ** 2))
    count, pages = -(-total // slots), []
    for page in range(count):
        numbers = np.arange(page * slots, (page + 1) * slots)
        patterns, chains = np.divmod(numbers % total, tx.chains)
        precoder = (chains[:, None] == np.arange(tx.chains)) * (numbers < total)[:, None] + 0j
        beams = Beams(tx_gains[patterns], precoder, rx_gains[patterns], label=page_label(page, count))
        radiated_w = power(tx.radiate(beams.tx, precoder))
        modelled_w = (np.abs(hardware.leak(beams)) ** 2).mean(-1).sum(0)
        scattered_w = entry_w * radiated_w * power(beams.rx).sum(1)
        pages.append(AlignmentPage(beams, radiated_w, np.maximum(modelled_w, scattered_w)))
    return pages


def _matched(panel: Panel, waves: Complex) -> Complex:
    """(wave, element, link). The gains that gather the most of each wave (wave, element), on every link."""
    if panel.codebook is not None:
        gathered = (np.abs(np.einsum("we,bel->wbl", waves, panel.codebook)) ** 2).sum(-1)
        return np.asarray(panel.codebook[gathered.argmax(1)], complex)
    return aimed(panel, waves)
