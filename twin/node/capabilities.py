"""What the simulated node declares of itself. It costs little, as no channel is built."""

import math
from collections.abc import Sequence
from dataclasses import replace

from hwif import Capabilities
from hwif.checks import MAX_SUBCARRIERS
from twin.node import chains
from twin.node.events import Event
from twin.node.hardware import NodeSection
from twin.node.impairments import ImpairmentsSection
from twin.physics import from_dbm

# The widest frame, over the carrier. Absorption and the elements are taken as flat across it.
_MAX_FRACTIONAL_BANDWIDTH = 0.2
_CONTROLS = ("move", "architecture", "pause", "step", "restart", "reflector")


def declare(
    node: NodeSection, impairments: ImpairmentsSection, events: Sequence[Event], seed: int, room: bool = False
) -> Capabilities:
    radio = impairments.fitted(node).radio()
    full_scale_w = impairments.ratio("full_scale_dbm") / 1e3 or math.inf
    quantisation_w = chains.quantisation_noise_w(full_scale_w, int(impairments.value("adc_bits") or 0))
    tolerances = impairments.tolerances(events, node.band_hz)
    return Capabilities(
        name="twin",
        carrier_hz=node.carrier_hz,
        sample_rate_hz=node.bandwidth_hz,
        tx=radio.tx.panel,
        rx=radio.rx.panel,
        max_power_w=from_dbm(node.rated_power_dbm),
        chain_noise_w=radio.chain_noise_w + quantisation_w,
        antenna_noise_w=radio.antenna_noise_w,
        full_scale_w=full_scale_w,
        settle=chains.settling_samples((impairments.value("switching_s") or 0) * node.bandwidth_hz),
        tolerances=replace(tolerances, clutter=True) if room else tolerances,
        serial=impairments.serial(seed),
        clocks=("lockstep", "realtime"),
        radiates=False,
        controls=tuple(name for name in _CONTROLS if name != "architecture" or node.rewirable),
        max_subcarriers=MAX_SUBCARRIERS,
        max_bandwidth_hz=_MAX_FRACTIONAL_BANDWIDTH * node.carrier_hz,
    )
