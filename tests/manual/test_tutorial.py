"""The tutorial, followed from top to bottom in an empty folder."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

PAGE = (Path(__file__).resolve().parents[2] / "docs/tutorial.md").read_text("utf-8")
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
PROGRAMS = {"fdtwin": ["-m", "twin"], "pytest": ["-m", "pytest"], "python": []}
LINES = [line for language, text in BLOCKS if language == "sh" for line in text.splitlines()]
# The other lines install fdtwin, which whoever runs these tests has done.
COMMANDS = [line for line in LINES if line.split()[0] in PROGRAMS]


def figures(output):
    return {name: float(value) for name, value in re.findall(r"^(\w+) +(-?\d\S*)", output, re.MULTILINE)}


def test_the_tutorial_does_what_it_says(tmp_path):
    for language, text in BLOCKS:
        if language in ("toml", "python"):
            (tmp_path / text.split()[1]).write_text(text, "utf-8")

    outputs = []
    for line in COMMANDS:
        program, *words = shlex.split(line, comments=True)
        if words[0] == "gui":
            words += ["--screenshot", "console.png", "--after", "0.5"]
        command = [sys.executable, *PROGRAMS[program], *words]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
        assert done.returncode == line.endswith("# exits 1"), f"{line}\n{done.stdout}{done.stderr}"
        outputs.append(done.stdout)
    _, run, weak, _, deaf, worst, tests = outputs

    assert (tmp_path / "console.png").read_bytes().startswith(b"\x89PNG")
    (shown,) = (figures(text) for language, text in BLOCKS if language == "text")
    assert {name: figures(run)[name] for name in shown} == pytest.approx(shown, rel=0.3)
    assert figures(weak)["rate_bps_hz"] == pytest.approx(9, abs=1)
    assert (tmp_path / "again.csv").read_bytes() == (tmp_path / "live.csv").read_bytes()
    assert figures(deaf)["tracks"] == 0
    assert worst.startswith("The worst error was")
    assert "2 passed" in tests
