"""The live loop's benchmarks: the rate that it sustains, a long run, and the position search."""

import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from hwif import Frame
from hwif.arrays import Complex, Real
from twin.bench.row import Row
from twin.control.limits import within_limits
from twin.control.search_beams import SearchBeams
from twin.design import Uncertainty
from twin.node import Body, NodeSection, Scene, Twin, Waypoints
from twin.node.motion import at_rest
from twin.physics.coupling import BandCoupling, Coupling
from twin.physics.geometry import to_cartesian
from twin.scenario import Report
from twin.sensing import SensingSection
from twin.sensing.estimation.detector import Detector
from twin.sensing.virtual_array import Snapshots, VirtualArray
from twin.session import Batch, play

_RATES = (25, 50, 100, 200, 375, 750, 1100, 1500, 2200, 3000)
_GAPLESS = 750
_SETTLE_S = 2.0
_MEMORY_STEP_S = 0.1


def sustained(sizes: Sequence[tuple[int, int]], seconds: float) -> Iterator[Row]:
    """Bisects the block rates for the highest with no block lost and the track held.

    Blocks count from two seconds after acquisition. Above 750 a second, the band is widened to fit them.
    """
    for chains, elements in sizes:
        low, high, best = -1, len(_RATES), None
        while high - low > 1:
            middle = (low + high) // 2
            sets = _node(chains, elements)
            sets["node.bandwidth_hz"] = 200 * max(_RATES[middle], _GAPLESS)
            report, lost = _live(seconds, _RATES[middle], sets)
            if (
                lost == 0
                and (report.track_held or 0) >= 0.98
                and (report.acquired_s or seconds) < seconds / 2
            ):
                low, best = middle, report
            else:
                high = middle
        detail = "not even the lowest rate was sustained"
        if best is not None:
            failed = f"{_RATES[high]} failed" if high < len(_RATES) else "the highest tried"
            detail = f"{failed}; redesigns took {best.design_ms_median:.0f} ms; PEB met in {best.peb_met:.0%}"
        yield Row(f"sustained rate, {chains}×{elements}", _RATES[low] if best else 0, "blocks/s", detail)


def large(sizes: Sequence[tuple[int, int]], seconds: float) -> Iterator[Row]:
    """`lab` in real time on larger nodes, from a cold start."""
    for chains, elements in sizes:
        report, peak_mb = _with_peak({**_node(chains, elements), "duration_s": seconds})
        name, nan = f"{chains}×{elements}", float("nan")
        yield Row(
            f"{name}, blocks lost", report.blocks_lost, "blocks", f"of {report.blocks + report.blocks_lost}"
        )
        acquired = (
            f"acquired in {report.acquired_s or nan:.2g} s; RMSE {1e3 * (report.track_rmse_m or nan):.2g} mm"
        )
        yield Row(f"{name}, track held", 100 * (report.track_held or 0), "%", acquired)
        yield Row(
            f"{name}, largest process", peak_mb, "MB", f"H_SI takes {16e-6 * (chains * elements) ** 2:.0f} MB"
        )


def _node(chains: int, elements: int) -> dict[str, float]:
    return {"node.tx_chains": chains, "node.rx_chains": chains, "node.elements_per_chain": elements}


def _with_peak(overrides: dict[str, float]) -> tuple[Report, float]:
    """A live run's report, and the most memory that one of its processes was seen to hold."""
    me, peak_mb, done = psutil.Process(), 0.0, threading.Event()

    def watch() -> None:
        nonlocal peak_mb
        while not done.wait(_MEMORY_STEP_S):
            with suppress(psutil.Error):
                peak_mb = max(peak_mb, *(each.memory_info().rss / 1e6 for each in (me, *me.children())))

    with ThreadPoolExecutor(1) as watcher:
        watcher.submit(watch)
        try:
            report = play("lab", overrides=overrides, realtime=True)
        finally:
            done.set()
    return report, peak_mb


def gapless(seconds: float) -> list[Row]:
    """The whole 150 kHz stream of `lab`, live."""
    me, fixes = psutil.Process(), [0]
    sizes_mb: list[float] = []
    began, stolen_s = time.monotonic(), _stolen_s()

    def watch(batch: Batch) -> None:
        fixes[0] += sum(bool(update.fixes) for update in batch.updates)
        if time.monotonic() - began > (len(sizes_mb) + 1) * seconds / 20:
            sizes_mb.append(sum(p.memory_info().rss for p in (me, *me.children())) / 1e6)

    report = play(
        "lab",
        overrides={"duration_s": seconds, "frame.blocks_per_s": _GAPLESS},
        realtime=True,
        observer=watch,
    )
    early, late = np.median(sizes_mb[2:6]), np.median(sizes_mb[-4:])
    nan = float("nan")
    return [
        Row("blocks lost", report.blocks_lost, "blocks", f"of {report.blocks + report.blocks_lost}"),
        Row("blocks that gave a fix", 100 * fixes[0] / report.blocks, "%", "of those processed"),
        Row("pace", report.sim_s / report.wall_s, "×", "device time over wall time"),
        Row("track RMSE", 1e3 * (report.track_rmse_m or nan), "mm", f"held in {report.track_held or 0:.1%}"),
        Row("PEB limit met", 100 * (report.peb_met or 0), "%", "of blocks"),
        Row("latency, 99th percentile", report.latency_ms_p99 or nan, "ms", "the redesign period of 100 ms"),
        Row("memory, late over early", float(late / early), "×", f"{early:.0f} MB early, in all processes"),
        Row("CPU taken by the host", 100 * (_stolen_s() - stolen_s) / seconds, "% of a core", "none"),
    ]


def _stolen_s() -> float:
    """On a virtual machine, latency follows this more than anything that the loop does."""
    return float(getattr(psutil.cpu_times(), "steal", 0.0))


def _live(seconds: float, rate: float, sets: dict[str, float]) -> tuple[Report, int]:
    """The report, and the blocks lost once the loop had settled."""
    settled_s, lost = float("inf"), 0

    def watch(batch: Batch) -> None:
        nonlocal settled_s, lost
        for update in batch.updates:
            lost += update.lost if update.block.time_s > settled_s else 0
            if update.tracks:
                settled_s = min(settled_s, update.block.time_s + _SETTLE_S)

    overrides = {**sets, "duration_s": seconds, "frame.blocks_per_s": rate}
    return play("lab", overrides=overrides, realtime=True, observer=watch), lost


def search(trials: int) -> list[Row]:
    """One block under search beams, located with no prior by each method.

    The plain grid's step is twice our RMS error, the coarsest that could be as accurate.
    """
    rng, volume = np.random.default_rng(0), SensingSection()
    cases = [_one_block(rng, seed) for seed in range(trials)]
    detector, nothing = Detector(cases[0][0].radio, volume), np.zeros((1, 0, 80), complex)
    with threadpool_limits(1):
        began = time.process_time()
        found = [detector.locate(array, snapshots, nothing).fixes for array, snapshots, _ in cases]
        ours_s = (time.process_time() - began) / trials
        errors_m = [
            min(float(np.linalg.norm(hit.position_m - truth_m)) for hit in hits)
            for hits, (*_, truth_m) in zip(found, cases, strict=True)
            if hits
        ]
        error_m = float(np.sqrt(np.mean(np.square(errors_m))))
        axis_m = np.arange(-6, 6, 2 * error_m)
        grid_m = np.stack(np.meshgrid(axis_m, axis_m[axis_m > 0], axis_m[axis_m >= 0]), -1).reshape(-1, 3)
        grid_m = grid_m[volume.contains(grid_m)]
        began = time.process_time()
        plain_m = _plain_music(cases[0][0], cases[0][1].values[0].reshape(10, -1), grid_m)
        plain_s = time.process_time() - began
    ours = f"{1e3 * error_m:.0f} mm RMS; {len(errors_m)} of {trials} blocks gave a place"
    plain = f"{len(grid_m)} points; {1e3 * np.linalg.norm(plain_m - cases[0][2]):.0f} mm off in one trial"
    return [
        Row("position search", 1e3 * ours_s, "ms", ours),
        Row("plain NumPy grid MUSIC", 1e3 * plain_s, "ms", plain),
        Row("speed-up", plain_s / ours_s, "×", "the plain grid"),
    ]


def _one_block(rng: np.random.Generator, seed: int) -> tuple[VirtualArray, Snapshots, Real]:
    place_m = to_cartesian(3.0, *np.radians(rng.uniform([55, 45], [75, 135])))
    path = Waypoints(np.array([0.0, 1.0]), np.array([place_m, place_m + 0.3 * rng.normal(size=3)]))
    node, frame = NodeSection(), Frame()
    radio, exact = node.radio(), Uncertainty()
    coupling = BandCoupling(radio, Coupling(radio.si_channel()))
    search = SearchBeams(radio, coupling, frame.slots, rng)
    band_m = to_cartesian(3.0, *np.radians(rng.uniform([52, 30], [78, 150], (48, 2))).T)
    beams = within_limits(search.beams(band_m, None, exact), radio, coupling, exact, 0.25, 1e-6, fill=True)
    with Twin(node, Scene(Body(at_rest(np.array([0, 50.0, 0]))), (Body(path),)), seed=seed) as twin:
        twin.start(frame, "lockstep")
        twin.set_beams(beams)
        twin.set_tx(True)
        (block,), (truth,) = twin.read(1, 0), twin.read_truth()
    array, echo = VirtualArray.of(radio, beams), block.samples - truth.values["si_samples"]
    snapshots = Snapshots.match(array, frame, node.bandwidth_hz, echo[None], block.symbols[None])
    return array, snapshots, truth.values["targets_m"][0]


def _plain_music(array: VirtualArray, snapshots: Complex, grid_m: Real) -> Real:
    noise = np.linalg.svd(snapshots.T)[0][:, 1:]
    nulls = []
    for part_m in np.array_split(grid_m, len(grid_m) // 500 + 1):
        responses = array.radio.echo(array.radiated, array.combiner, part_m).reshape(len(part_m), -1)
        nulls.append(np.linalg.norm(responses @ noise.conj(), axis=1) / np.linalg.norm(responses, axis=1))
    return np.asarray(grid_m[np.concatenate(nulls).argmin()])
