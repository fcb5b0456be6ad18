"""The guide's driver, twins that declare other hardware, and drivers installed as a package would be."""

import math
import re
from dataclasses import replace
from pathlib import Path

from hwif.conformance import conform
from tests.rig import line, scene
from twin.node import ImpairmentsSection, NodeSection, Twin

ROOT = Path(__file__).resolve().parents[3]
GUIDE = (ROOT / "docs" / "drivers.md").read_text(encoding="utf-8")
BENCH, BENCH_TESTS = re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)
_bench = {"__name__": "guide"}
exec(BENCH, _bench)
Bench, BenchSettings = _bench["Bench"], _bench["Settings"]


def install(folder, name, target, source=None, metadata=""):
    """Put a package with one driver in `folder`, which then only has to be on the path."""
    info = folder / f"{name}-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n{metadata}")
    (info / "entry_points.txt").write_text(f"[fdtwin.drivers]\n{name} = {target}\n")
    if source is not None:
        (folder / f"{target.partition(':')[0]}.py").write_text(source, encoding="utf-8")


class Variant(Twin):
    """A twin that declares `changes`, and takes as long to load beams as it says."""

    def __init__(self, node=None, faults=None, seed=0, room=None, **changes):
        node = node if isinstance(node, NodeSection) else NodeSection(**node or {})
        super().__init__(node, room or scene(line()), ImpairmentsSection(**faults or {}), seed)
        self._capabilities = replace(self._capabilities, **changes)

    def set_beams(self, beams, at_block=0):
        stream = self._started()
        now = max(stream.sequence, math.ceil(self._clock.now_s() * stream.frame.blocks_per_s - 1e-6))
        notice = math.ceil(self._capabilities.load_s * stream.frame.blocks_per_s - 1e-6)
        return super().set_beams(beams, max(at_block, now + notice))


def failures(front_end, **options):
    return {r.check: r.detail for r in conform(front_end, **options) if r.outcome == "failed"}
