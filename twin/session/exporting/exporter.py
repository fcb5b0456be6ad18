"""Exporting a recording: the checks, the passes over it, and files that appear only when they are whole."""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from hwif import Block
from hwif.recording import Start
from twin.errors import InputError
from twin.session.exporting import collection, matfile
from twin.session.exporting.containers import load_h5py, write_hdf5, write_npz
from twin.session.exporting.contents import Contents
from twin.session.mocap.settings import Alignment
from twin.session.recorded import CaptureRequest, Paths, Progress, Recorded, warner
from twin.session.replaying import open_recorded
from twin.session.session import Batch
from twin.session.truth import TruthFilter
from twin.support.outputs import check_outputs, unwritable
from twin.support.tomlfile import Overrides

_WRITERS = {".npz": write_npz, ".mat": matfile.write_mat, ".h5": write_hdf5, ".hdf5": write_hdf5}


def export(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    tracks: bool = True,
    first: int = 0,
    count: int | None = None,
    overrides: Overrides = (),
    truth: Paths | None = None,
    align: bool = False,
    on_alignment: Callable[[Alignment], None] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    observer: Callable[[Batch], None] | None = None,
) -> list[Path]:
    """Write a recording as `.npz`, `.mat`, `.h5` or `.sigmf-collection`, and return the files' paths.

    overwrite: whether files that exist may be replaced.
    tracks: whether to run the sensing and add its tracks, which takes most of the time.
    first, count: which blocks to write, counted from 0. By default all.
    overrides, truth, align, on_alignment: as for `replay`.
    progress: called with a stage's name, how much of it is done, and how much there is.
    observer: gets the warnings, as notices. Without one they go to the log `twin`.

    Raises `InputError`, and then leaves no file behind.
    """
    out, capture = Path(out), CaptureRequest(truth, align, overrides)
    writer = _WRITERS.get(out.suffix.casefold())
    if writer is None and out.suffix != collection.SUFFIX:
        raise InputError(f"--out {out} names no format. End it in .npz, .mat, .h5 or {collection.SUFFIX}.")
    if writer is None and capture.paths:
        raise InputError(
            "A SigMF collection holds no truth. Leave out --truth, or export as .npz, .mat or .h5."
        )
    if first < 0 or (count is not None and count < 1):
        raise InputError("--first counts blocks from 0, and --count must be at least 1.")
    if writer is write_hdf5:
        load_h5py()
    tracks, warn = tracks and writer is not None, warner(observer)
    recorded, scenario, settings = open_recorded(path, capture.other_overrides, senses=tracks or align)
    with recorded, recorded.faults():
        reader, most = recorded.reader, None if count is None else first + count
        names = [out.name] if writer else collection.file_names(reader.header, out.stem)
        outputs = [out.with_name(name) for name in names]
        for output in outputs:
            check_outputs({"--out": output}, [*reader.files, *capture.paths])
        _check_free(outputs, overwrite)
        times_s = recorded.block_times_s(most)
        if recorded.damage:
            intact = f" Or export what is intact, with --count {len(times_s) - first}."
            raise InputError(recorded.damage + (intact if len(times_s) > first else ""))
        if (blocks := len(times_s) - first) < 1:
            raise InputError(
                f"--first {first} is past the recording's {len(times_s)} blocks, which count from 0."
            )
        if writer is matfile.write_mat:
            frame = reader.header.frame
            block_bytes = 8 * reader.header.capabilities.rx.chains * frame.symbols * frame.subcarriers
            matfile.check_size("samples", blocks * block_bytes, blocks)
        if not reader.finished:
            warn(f"{reader.files.meta} was never finished, as after a crash. Its last moment may be missing.")
        capture.attach(recorded, settings, scenario.seed, warn, on_alignment, progress, most)
        entries = _blocks(recorded, first, len(times_s), warn, progress)
        with _drafts(outputs, overwrite) as folder, ExitStack() as stack:
            if writer is None:
                collection.write_collection(folder, out.stem, reader.header, (entry[:2] for entry in entries))
                return outputs
            contents = Contents(reader.header, blocks, folder, stack)
            for index, entry in enumerate(entries):
                contents.add_block(index, *entry)
            if tracks:
                for index, update in recorded.updates(settings, scenario.seed, times_s, "Tracking", progress):
                    if index >= first:
                        contents.add_tracks(index - first, update.tracks)
            arrays = contents.arrays()
            with (folder / out.name).open("w+b") as file:
                writer(file, arrays, _counter(progress, sum(array.nbytes for array in arrays.values())))
    return outputs


def _check_free(outputs: list[Path], overwrite: bool) -> None:
    for output in outputs:
        if os.path.exists(output) and not os.path.isfile(output):
            raise InputError(f"--out {output} is not a plain file; choose another name.")
        if os.path.lexists(output) and not overwrite:
            raise InputError(f"--out: {output} exists. Choose another name, or add --overwrite.")


def _blocks(
    recorded: Recorded, first: int, end: int, warn: Callable[[str], None], progress: Progress | None
) -> Iterator[tuple[Block, bool, Mapping[str, Any]]]:
    """Each block, whether the front end was started again just before it, and its truth."""
    recorded.reader.rewind()
    index, restarted, cleaner = 0, False, TruthFilter()
    for entry in recorded.reader:
        if isinstance(entry, Start):
            restarted = index > 0
            continue
        blocks, own = list(entry.blocks[: end - index]), entry.truths
        truths = own if recorded.capture is None else recorded.capture.amend(index, blocks, own)
        for block, truth in zip(blocks, cleaner.clean(list(truths), blocks), strict=True):
            if index >= first:
                yield block, restarted, {} if truth is None else truth.values
            index, restarted = index + 1, False
        for notice in cleaner.take_notices():
            warn(notice.text)
        if progress is not None:
            progress("Reading", index, end)
        if index == end:
            return


def _counter(progress: Progress | None, total: int) -> Callable[[int], None]:
    done = 0

    def wrote(count: int) -> None:
        nonlocal done
        done += count
        if progress is not None:
            progress("Writing", done, total)

    return wrote


@contextmanager
def _drafts(outputs: list[Path], overwrite: bool) -> Iterator[Path]:
    """A folder beside the outputs. If nothing fails, its files of the same names take their places."""
    try:
        with tempfile.TemporaryDirectory(".part", ".fdtwin-", outputs[-1].absolute().parent) as folder:
            yield Path(folder)
            # An export takes long enough for someone to make such a file meanwhile.
            _check_free(outputs, overwrite)
            with ExitStack() as undo:
                for output in outputs:
                    os.replace(Path(folder, output.name), output)
                    undo.callback(output.unlink)
                undo.pop_all()
    except OSError as error:
        raise unwritable(outputs[-1], error) from None
