"""Small studies, and tasks for workers to import."""

import io
import os
import time
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from twin.studies import figures
from twin.studies.runner import find
from twin.studies.tasks import execute

CHEAP = {"design.starts": 1, "design.max_alternations": 1, "design.cold_evaluations": 60}
SMALL = CHEAP | {"node.elements_per_chain": 32}
POWER = SMALL | {
    "study.architectures": ["fcps", "pcm"],
    "study.methods": ["proposed", "snr"],
    "study.powers_dbm": [24, 36],
    "study.geometries": 2,
    "study.draws": 3,
}


def here(name, keys, run=execute):
    """A quick study in this process: its parameters, and its tables."""
    study = find(name)
    parameters, done, rows = study.parameters(name, keys, True), {}, []
    for job in study.plan(parameters):
        if job.task.key not in done:
            done[job.task.key] = run(job.task)
        rows += job.rows(done[job.task.key])
    return parameters, study.tabulate(parameters, rows)


def draws(name, parameters, tables, counts=None):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(figures.STYLE, "savefig.dpi", 40)
        # Laying a figure out takes most of its time.
        patch.setattr(Figure, "get_layout_engine", lambda figure: None)
        pictures = figures.draw(name, parameters, tables, counts or {})
    return pictures[".pdf"].startswith(b"%PDF") and imread(io.BytesIO(pictures[".png"])).std() > 0.02


def die_once(marker, index):
    if index == 2 and not Path(marker).exists():
        Path(marker).write_text(str(os.getpid()))
        os._exit(1)
    return [{"index": index}]


def until(condition, deadline_s=120):
    end = time.monotonic() + deadline_s
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.05)
