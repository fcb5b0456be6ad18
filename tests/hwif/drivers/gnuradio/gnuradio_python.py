"""The Python that has GNU Radio."""

import subprocess

import pytest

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
