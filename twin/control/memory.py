"""What a set-up will need in memory, so that one which cannot fit is refused before it starts."""

from hwif import Frame
from twin.errors import InputError
from twin.physics import Radio
from twin.sensing.estimation.grid import MAX_LIT, Lattice
from twin.sensing.settings import SensingSection

MAX_BYTES = 4e9
"""For any one process, the twin and the controller together included."""

_PROGRAM_BYTES = 0.3e9
# A fully digital receiver is processed through at most this many beams.
_DIGITAL_BEAMS = 32
# From the peak memory of `fdtwin design` with up to 2048 elements, 32 chains and 20 slots: bytes for each
# entry of H_SI, and for each element gain of the beam table.
_PAIR_BYTES, _DIGITAL_PAIR_BYTES, _GAIN_BYTES = 35.0, 150.0, 500.0
# H_SI at up to nine nodes for the design and as many for its verification, with their delays.
_BAND_PAIR_BYTES = 350.0
# While the SI by one wall is factored: three places at up to nine nodes in single precision, and the work.
_WALL_PAIR_BYTES = 300.0


def needed_bytes(radio: Radio, frame: Frame, volume: SensingSection) -> dict[str, float]:
    """The largest arrays, by the remedy that shrinks each. The factors count copies, and were measured."""
    tx, rx = radio.tx.panel, radio.rx.panel
    chains = min(rx.chains, _DIGITAL_BEAMS) if rx.architecture == "fda" else rx.chains
    columns = max(len({round(x, 9) for x in panel.positions_m[:, 0].tolist()}) for panel in (tx, rx))
    channels, points = frame.slots * chains, float(Lattice.of(radio, volume).counts.prod())
    observations = channels * frame.symbols / frame.slots / frame.dwell
    # Half a second of blocks may wait for the controller.
    waiting = max(frame.blocks_per_s / 2, 1) * frame.symbols * rx.chains
    tones = frame.subcarriers
    if tones > 1:
        # The fit sees three range gates for each of up to seven echoes, and H_SI is kept at up to nine nodes.
        observations *= min(tones, 21)
    pair_bytes = (140.0 if tones == 1 else 500.0) + _WALL_PAIR_BYTES * (volume.room_m is not None)
    return {
        "use fewer elements": pair_bytes * tx.elements * rx.elements,
        "narrow the search volume, or use fewer chains": points * (260 + 24 * columns),
        "use fewer frame.slots or RX chains": channels
        * (24 * min(points, MAX_LIT) + 500 * observations + 300 * max(tx.elements, rx.elements)),
        "use fewer frame.symbols, frame.subcarriers or frame.blocks_per_s": tones
        * (60 * waiting + 300 * frame.symbols * rx.chains),
    }


def walls_fit(radio: Radio) -> bool:
    """Whether the SI by walls that were not given, and so not counted, takes under a quarter of the limit."""
    return _WALL_PAIR_BYTES * radio.tx.panel.elements * radio.rx.panel.elements < MAX_BYTES / 4


def check_memory(radio: Radio, frame: Frame, volume: SensingSection) -> None:
    """Raise `InputError` unless the live loop stays within `MAX_BYTES`."""
    _check(needed_bytes(radio, frame, volume))


def check_design_memory(radio: Radio, slots: int) -> None:
    """Raise `InputError` unless one design, with no loop around it, stays within `MAX_BYTES`."""
    tx, rx = radio.tx.panel, radio.rx.panel
    pair_bytes = _DIGITAL_PAIR_BYTES if rx.architecture == "fda" else _PAIR_BYTES
    pair_bytes += _BAND_PAIR_BYTES * radio.band.wide
    gains = slots * (tx.elements * tx.links + rx.elements * rx.links)
    _check(
        {
            "use fewer elements": pair_bytes * tx.elements * rx.elements,
            "use fewer frame.slots or chains": _GAIN_BYTES * gains,
        }
    )


def _check(parts: dict[str, float]) -> None:
    if (total := _PROGRAM_BYTES + sum(parts.values())) > MAX_BYTES:
        raise InputError(
            f"this set-up would need about {total / 1e9:.3g} GB of memory, and the limit is "
            f"{MAX_BYTES / 1e9:g} GB; {max(parts, key=lambda remedy: parts[remedy])}."
        )
