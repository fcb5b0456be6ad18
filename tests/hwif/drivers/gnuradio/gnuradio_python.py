"""The Python that has GNU Radio, and the example flowgraph under it."""

import subprocess
from contextlib import contextmanager

import pytest

from tests.hwif.drivers.gnuradio.bench import EXAMPLES, free_endpoint

PYTHON = "/usr/bin/python3"


def _present():
    code = "import importlib.util as u; assert u.find_spec('gnuradio.zeromq')"
    try:
        return subprocess.run([PYTHON, "-c", code], capture_output=True, check=False).returncode == 0
    except OSError:
        return False


needs_gnuradio = pytest.mark.skipif(
    not _present(), reason=f"{PYTHON} has no GNU Radio; on Debian: apt-get install gnuradio"
)


@contextmanager
def flowgraph(*options):
    ends = "--tx-endpoint", free_endpoint(), "--rx-endpoint", "tcp://127.0.0.1:*"
    command = [PYTHON, EXAMPLES / "flowgraph.py", *ends, *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield next(line for line in process.stdout if line.startswith("Ready:")).split()[1:]
        finally:
            process.kill()
