import csv
import math
from pathlib import Path

import numpy as np
import pytest

from twin.errors import InputError
from twin.scenario import Scenario
from twin.session import play
from twin.session.log_reader import read_log

RELEASED = Path(__file__).parents[1] / "compatibility" / "version1" / "log.csv"
TARGETS = [{"position_m": [1.2, 2.6, 1.0]}, {"position_m": [-1.0, 3.5, 1.2]}]
HEADER = "time_s,track,x_m,y_m,peb_m,rate_bps_hz,target,true_x_m,true_y_m,error_m,block,format\n"


@pytest.mark.parametrize("count", [1, 2])
def test_a_log_gives_the_report_s_own_figures_and_no_others(tmp_path, count):
    scenario = Scenario(format=1, duration_s=0.4, ue={"position_m": [-1.5, 5, 1]}, targets=TARGETS[:count])
    report = play(scenario, log=tmp_path / "run.csv")
    run = read_log(tmp_path / "run.csv")
    always = {"blocks", "blocks_lost", "sim_s", "acquired_s", "tracks", "rate_bps_hz", "track_rmse_m"}
    assert set(run.figures) == always | {"track_false"} | ({"track_held"} if count == 1 else set())
    assert run.figures == pytest.approx({name: getattr(report, name) for name in run.figures}, rel=1e-5)
    assert len(run.time_s) == len(run.error_m) == report.blocks


def test_a_released_log_is_read():
    with RELEASED.open() as file:
        rows = list(csv.DictReader(file))
    run = read_log(RELEASED)
    for name in ("time_s", "rate_bps_hz", "error_m"):
        np.testing.assert_allclose(getattr(run, name), [float(row[name] or "nan") for row in rows])


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: ("My run\n\n" + text.upper().replace("\n", "\r\n")).encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: (text + "9.5,1,0.4").encode(),
    ],
    ids=["decimal commas", "a title", "tabs", "cut short"],
)
def test_a_log_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "a.csv").write_bytes(saved(RELEASED.read_text()))
    assert read_log(tmp_path / "a.csv").figures == read_log(RELEASED).figures


def test_a_body_is_held_within_its_own_gate_and_time_goes_on_after_a_restart(tmp_path):
    rows = ("100.0,1,0.4,2,inf,3,0,0,2,0.4,7,1", "100.2,1,0.6,2,inf,5,0,0,2,0.6,9,1", "0.0,,,,,,0,0,2,,0,1")
    (tmp_path / "a.csv").write_text(HEADER + "\n".join(rows))
    run = read_log(tmp_path / "a.csv")
    np.testing.assert_allclose(run.time_s, [0, 0.2, 0.3])
    expected = {"track_held": 1 / 3, "track_rmse_m": 0.4, "blocks_lost": 1, "rate_bps_hz": 4, "sim_s": 0.4}
    assert {name: run.figures[name] for name in expected} == pytest.approx(expected)
    assert math.isnan(run.rate_bps_hz[-1])


ROW = "0.1,1,0,2,0.01,3,0,0,2,0.01,1,1\n"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no header with a column time_s"),
        ("time_s,x\n1,2\n", "lacks the columns x_m"),
        (HEADER, "no rows"),
        (HEADER + ROW + HEADER, "line 3.*one run to a file"),
        (HEADER + ROW.replace(",3,", ",fast,"), 'line 2: rate_bps_hz is "fast"'),
        (HEADER + ROW.replace("0.1,", "#DIV/0!,", 1), 'line 2: time_s is "#DIV/0!"'),
        (HEADER + "0.1,1\n" + ROW, "line 2 has 2 cells"),
        (HEADER + ROW.replace(",1\n", ",2\n"), "format 2.*Upgrade"),
        (HEADER + ROW.replace("0.1,", ",", 1), "line 2: time_s must be a number"),
        (HEADER + ROW + ROW.replace("0.1,", "0.0,", 1), "line 3: time goes back"),
        (HEADER + ROW + ROW, "line 3 repeats"),
    ],
)
def test_what_is_no_log_is_refused_with_its_cause(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_log(tmp_path / "a.csv")
