"""What could hang or die runs in a process of its own, with no setting in its environment."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.long
ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="it forks, or reads /proc")
NAMES = "threads", "side_by_side", "devices", "interrupt"


@pytest.mark.parametrize(
    "name", [*NAMES, *(pytest.param(n, marks=ON_LINUX) for n in ("fork", "shapes"))]
)
def test_an_ordinary_program_ends_with_the_right_answer(name):
    settings = {
        k: v for k, v in os.environ.items() if not k.startswith(("XLA", "OPENBLAS", "PJRT"))
    }
    command, root = [sys.executable, "-m", "tests.processes", name], Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, env=settings, timeout=400, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
