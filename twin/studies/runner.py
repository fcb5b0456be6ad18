"""A study from its name to its files. What is heavy or optional is imported only when one runs."""

import json
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module, metadata, util
from pathlib import Path
from typing import TYPE_CHECKING, Any

from twin.errors import InputError
from twin.studies.catalogue import STUDIES

if TYPE_CHECKING:
    from twin.studies.definition import Study
    from twin.studies.tasks import Journal, Outcome, Task

FORMAT = 1


@dataclass(frozen=True)
class Results:
    rows: list[dict[str, Any]]
    """The main table."""
    counts: dict[str, int]
    """How many designs or runs ended "ok", "infeasible", "unmet" or "failed"."""
    errors: tuple[str, ...]
    """Each distinct reason for a failure."""
    resumed: int
    """How many tasks an earlier run had finished."""
    files: tuple[Path, ...]


def run_study(
    name: str,
    out: str | os.PathLike[str],
    overrides: Iterable[str] | Mapping[str, Any] = (),
    *,
    quick: bool = False,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Results:
    """Run a study, or what is left of it, and write its tables, figure and parameters to the folder `out`.

    scheduler: the address of a Dask cluster. By default one with `workers` processes starts on loopback.
    progress: told how many tasks are done, and of how many.

    Raises `InputError` for bad input, and `ClusterError` if the cluster fails. A failed trial raises nothing.
    """
    study = find(name)
    if missing := [package for package in ("distributed", "matplotlib") if util.find_spec(package) is None]:
        raise InputError(
            f"Studies need {' and '.join(missing)}. Run: pip install 'dask[distributed]' matplotlib"
        )
    from twin.studies import cluster, figures, source
    from twin.studies.tables import to_csv
    from twin.studies.tasks import Journal
    from twin.support.outputs import check_outputs, unwritable, write_output

    if workers is not None and (workers < 1 or scheduler is not None):
        raise InputError("--workers sizes the local cluster. Give 1 or more, and no --scheduler with it.")
    if scheduler is not None:
        cluster.check_address(scheduler)
    parameters = study.parameters(name, overrides, quick)
    jobs, folder = list(study.plan(parameters)), Path(out)
    if folder.is_file():
        raise InputError(f"--out {folder} is a file; name a folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out {unwritable(folder, error)}") from None
    for suffix in (".csv", ".json", ".png", ".pdf", ".journal"):
        check_outputs({"--out": folder / f"{name}{suffix}"})

    journal = Journal(folder / f"{name}.journal")
    outcomes, resumed = _run([job.task for job in jobs], journal, scheduler, workers, progress)
    rows = [row for job in jobs for row in job.rows(outcomes[job.task.key])]
    tables, counts = study.tabulate(parameters, rows), dict(Counter(row["status"] for row in rows))
    errors = tuple(dict.fromkeys(row["error"] for row in rows if row["status"] == "failed"))
    about = {"format": FORMAT, "version": metadata.version("fdtwin"), "study": name, "quick": quick}
    about |= {"source": source.LOADED, "seed": parameters.seed, "counts": counts, "errors": errors}
    about["parameters"] = parameters.model_dump(mode="json")
    files = []

    def write(suffix: str, content: bytes) -> None:
        files.append(folder / f"{name}{suffix}")
        write_output(files[-1], content)

    for suffix, table in tables.items():
        write(f"{suffix}.csv", to_csv(table))
    write(".json", json.dumps(about, indent=2).encode() + b"\n")
    for suffix, picture in figures.draw(name, parameters, tables, counts).items():
        write(suffix, picture)
    return Results(tables[""], counts, errors, resumed, tuple(files))


def find(name: str) -> "Study":
    if name not in STUDIES:
        raise InputError(f"There is no study {name!r}. Use one of: {', '.join(STUDIES)}.")
    module = import_module(f"twin.studies.{name.partition('-')[0]}")
    study: Study = getattr(module, name.upper().replace("-", "_"))
    return study


def _run(
    tasks: "Sequence[Task]",
    journal: "Journal",
    scheduler: str | None,
    workers: int | None,
    progress: Callable[[int, int], None],
) -> "tuple[dict[str, Outcome], int]":
    from twin.studies import cluster

    wanted = {task.key: task for task in tasks}
    done: dict[str, Outcome] = {key: rows for key, rows in journal.read().items() if key in wanted}
    resumed = len(done)
    progress(resumed, len(wanted))
    if left := [task for key, task in wanted.items() if key not in done]:
        with cluster.connect(scheduler, workers, len(left)) as client:
            for task, outcome in cluster.outcomes(client, left):
                done[task.key] = outcome
                # A failure is not kept, so that the next run tries again.
                if not isinstance(outcome, str):
                    journal.add(task.key, outcome)
                progress(len(done), len(wanted))
    return done, resumed
