"""The dockable views. A new one is a `Panel`, a line in `build`, and a place in `gui.plans`."""

from gui.link import Link
from gui.models.charts import CHARTS
from gui.overlay import Stroke
from gui.panels.base import Panel, PlotPanel
from gui.panels.calibration import CalibrationPanel
from gui.panels.chart import ChartPanel
from gui.panels.compare import ComparePanel
from gui.panels.design import RedesignPanel, WeightsPanel
from gui.panels.doppler import DopplerPanel
from gui.panels.events import EventsPanel
from gui.panels.limits import LimitsPanel
from gui.panels.maps import AreaPanel, BeamPanel, MusicPanel
from gui.panels.micro_doppler import MicroDopplerPanel
from gui.panels.ranging import RangeDopplerPanel, RangeProfilePanel
from gui.panels.samples import HeadroomPanel, SamplesPanel
from gui.panels.scene import CloseUpPanel, ScenePanel
from gui.panels.spectrum import SpectrumPanel
from gui.panels.summary import SummaryPanel
from gui.panels.tracks import TracksPanel

__all__ = ["LAYOUT", "SIDEBAR", "Link", "Panel", "PlotPanel", "Stroke", "build"]

LAYOUT = (
    (
        58,
        (
            (31, ("above", "side", "close-up")),
            (33, ("beams", "beams2", "weights")),
            (36, ("music", "area", "range-doppler")),
        ),
    ),
    (42, ((37, ("peb", "tracks", "micro-doppler")), (35, ("si", "range")), (28, ("rate", "doppler")))),
)
"""Rows with their shares of the height. In each, stacks of tabs with their shares of the width."""
SIDEBAR = ("limits", "redesign", "events")
"""The panels at the right edge, from the top down."""


def build(link: Link) -> dict[str, Panel]:
    """Every panel, by the name under which its place is remembered."""
    return {
        "above": ScenePanel(link, from_above=True),
        "side": ScenePanel(link, from_above=False),
        "beams": BeamPanel(link, "Beam map", "TX", "Azimuth–elevation"),
        "beams2": BeamPanel(link, "Second map", "Two-way", "Azimuth–range"),
        "weights": WeightsPanel(link),
        "music": MusicPanel(link),
        "area": AreaPanel(link),
        "doppler": DopplerPanel(link),
        "micro-doppler": MicroDopplerPanel(link),
        "range": RangeProfilePanel(link),
        "range-doppler": RangeDopplerPanel(link),
        "redesign": RedesignPanel(link),
        "close-up": CloseUpPanel(link),
        **{name: ChartPanel(link, chart) for name, chart in CHARTS.items()},
        "tracks": TracksPanel(link),
        "summary": SummaryPanel(link),
        "compare": ComparePanel(link),
        "samples": SamplesPanel(link),
        "headroom": HeadroomPanel(link),
        "spectrum": SpectrumPanel(link),
        "calibration": CalibrationPanel(link),
        "limits": LimitsPanel(link),
        "events": EventsPanel(link),
    }
