import os
import subprocess
import sys
import textwrap

import calicodb
import numpy as np
import pytest

# Haystack would report to its makers. It reads this when it is imported.
os.environ["HAYSTACK_TELEMETRY_ENABLED"] = "false"


@pytest.fixture
def db(tmp_path):
    with calicodb.open(tmp_path / "db", memory="32MiB") as db:
        yield db


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def script(tmp_path):
    """Runs code in a new interpreter in a scratch folder, and gives what it printed."""

    def run(code, status=0):
        source = "import os, calicodb, numpy as np\n" + textwrap.dedent(code)
        done = subprocess.run(
            [sys.executable, "-c", source],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert done.returncode == status, done.stderr
        return done.stdout

    return run
