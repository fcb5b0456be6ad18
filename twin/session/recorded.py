"""A recording that can be gone through several times, with a motion capture for its truth."""

import logging
import os
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from hwif import Block, FrontEndError, Truth
from hwif.arrays import Real
from hwif.drivers.replay import Replay
from hwif.recording import Read, RecordingError
from twin.control.records import Notice, Update
from twin.control.settings import Settings
from twin.errors import InputError
from twin.session.mocap.aligning import align
from twin.session.mocap.capture import Body, read_bodies
from twin.session.mocap.fitting import Tracks
from twin.session.mocap.settings import PREFIX, Alignment, TruthSection, truth_section
from twin.session.mocap.truth import CaptureTruth, one_clock
from twin.session.session import Batch, Session
from twin.support.tomlfile import Overrides, parse_overrides

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
Progress: TypeAlias = Callable[[str, int, int], None]
"""Takes a stage's name, how much of it is done, and how much there is."""


class Recorded(Replay):
    def __init__(self, name: str | os.PathLike[str]) -> None:
        super().__init__(name, same_reads=True)
        self.capture: CaptureTruth | None = None
        self.damage = ""
        """What ended the last `block_times_s` early."""
        self._last: list[Block] = []
        self._earlier = 0

    def read(self, max_blocks: int, timeout_s: float) -> list[Block]:
        self._earlier, self._last = self._earlier + len(self._last), []
        self._last = super().read(max_blocks, timeout_s)
        return self._last

    def read_truth(self) -> list[Truth]:
        own = super().read_truth()
        return own if self.capture is None else self.capture.amend(self._earlier, self._last, own)

    def control(self, name: str, arguments: Mapping[str, Any]) -> None:
        super().control(name, arguments)
        if name == "restart":
            self._earlier, self._last = 0, []

    def block_times_s(self, most: int | None = None) -> Real:
        """Of every block before any damage, or of the first `most`. It rewinds."""
        times_s = array("d")
        self.reader.rewind()
        try:
            for entry in self.reader:
                times_s.extend(block.time_s for block in (entry.blocks if isinstance(entry, Read) else ()))
                if most is not None and len(times_s) >= most:
                    break
        except RecordingError as error:
            self.damage = str(error)
        self.control("restart", {})
        return np.array(times_s)[:most]

    def updates(
        self, settings: Settings, seed: int, times_s: Real, stage: str, progress: Progress | None
    ) -> Iterator[tuple[int, Update]]:
        """Sense the blocks that `block_times_s` began with, and give each update with its block's index."""
        self.control("restart", {})
        index = 0
        with self.faults(), suppress(EOFError), Session(self, settings, "lockstep", seed) as session:
            while index < len(times_s):
                for update in session.step().updates:
                    # A block that the controller refuses has no update.
                    while index < len(times_s) and times_s[index] != update.block.time_s:
                        index += 1
                    if index < len(times_s):
                        yield index, update
                    index += 1
                if progress is not None:
                    progress(stage, min(index, len(times_s)), len(times_s))
        self.control("restart", {})

    @contextmanager
    def faults(self) -> Iterator[None]:
        """A recording's faults are those of an input, and not of a device."""
        try:
            yield
        except RecordingError as error:
            raise InputError(str(error)) from None
        except FrontEndError as error:
            raise InputError(f"{self.reader.files.meta} holds what cannot be replayed. {error}") from None


class CaptureRequest:
    """What `--truth`, `--align` and `--set` ask for. Raises `InputError` where they contradict each other."""

    def __init__(self, truth: Paths | None, fit: bool, overrides: Overrides) -> None:
        names = [truth] if isinstance(truth, str | os.PathLike) else truth or ()
        self.paths, self._fit = [Path(name) for name in names], fit
        pairs = parse_overrides(overrides)
        self.other_overrides = {key: value for key, value in pairs if not key.startswith(PREFIX)}
        self._pairs = [(key, value) for key, value in pairs if key.startswith(PREFIX)]
        if not self.paths and (fit or self._pairs):
            raise InputError(f"{'--align' if fit else self._pairs[0][0]} needs a capture; add --truth FILE.")
        self._section = truth_section(self._pairs)
        if fit and self._section.offset_m is not None and self._section.rotation_deg is None:
            raise InputError(
                "--align can keep truth.offset_m only with truth.rotation_deg; set both or neither."
            )

    def attach(
        self,
        recorded: Recorded,
        settings: Settings,
        seed: int,
        warn: Callable[[str], None],
        on_alignment: Callable[[Alignment], None] | None,
        progress: Progress | None,
        most: int | None = None,
    ) -> None:
        """Make the capture, if there is one, the truth of the recording or of its first `most` blocks."""
        if not self.paths:
            return
        section, times_s = self._section, recorded.block_times_s(most)
        if self._fit:
            bodies, assumed = self._as_written()
            timed_s = times_s[: one_clock(times_s)]
            updates = recorded.updates(settings, seed, timed_s, "Aligning", progress)
            people = settings.sensing.target_model == "person"
            alignment = align(*_tracks_and_fixes(updates), bodies, section, people)
            alignment = replace(alignment, overrides={**alignment.overrides, **assumed})
            if on_alignment is not None:
                on_alignment(alignment)
            for text in alignment.warnings:
                warn(text)
            section = truth_section([*self._pairs, *alignment.overrides.items()])
        recorded.capture = CaptureTruth(read_bodies(self.paths, section, warn), section, times_s)
        for text in recorded.capture.warnings():
            warn(text)

    def _as_written(self) -> tuple[list[Body], dict[str, str]]:
        """The bodies for a fit, which finds the unit and the vertical itself, and any key that it assumed."""

        def read(section: TruthSection) -> list[Body]:
            # The second reading gives the warnings.
            return read_bodies(self.paths, section, lambda text: None, any_unit=True)

        try:
            return read(self._section), {}
        except InputError:
            if self._section.up_axis is not None:
                raise
        # Some formats are refused unless they are told which way is up.
        return read(self._section.model_copy(update={"up_axis": "z"})), {f"{PREFIX}up_axis": "z"}


def warner(observer: Callable[[Batch], None] | None) -> Callable[[str], None]:
    """Warnings go to the observer. Without one they are logged, so that no score hides its caveats."""
    if observer is None:
        return lambda text: logging.getLogger("twin").warning("Warning: %s", Notice(0.0, text).text)
    return lambda text: observer(Batch([], [], [], [Notice(0.0, text, warning=True)]))


def _tracks_and_fixes(updates: Iterator[tuple[int, Update]]) -> tuple[Tracks, Tracks]:
    tracks, fixes = array("d"), array("d")
    for _, update in updates:
        for track in update.tracks:
            tracks.extend((update.block.time_s, track.id, *track.position_m, *track.covariance.ravel()))
        for fix in update.fixes:
            fixes.extend((update.block.time_s, fix.track, *fix.position_m, *fix.covariance.ravel()))
    found = _as_tracks(tracks)
    if not len(found.times_s):
        raise InputError(
            "--align needs tracks, and the recording gives none. Mend that first, or leave out --align and "
            "set truth.time_offset_s, truth.rotation_deg and truth.offset_m."
        )
    return found, _as_tracks(fixes)


def _as_tracks(values: Sequence[float]) -> Tracks:
    """From runs of a time, an id, a position and a covariance."""
    rows = np.array(values).reshape(-1, 1 + 1 + 3 + 9)
    rows = rows[np.isfinite(rows).all(1)]
    return Tracks(rows[:, 0], rows[:, 1].astype(int), rows[:, 2:5], rows[:, 5:].reshape(-1, 3, 3))
