"""Parallel workers each collect the tests, and refuse to run unless their lists agree."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


def collect(hash_seed, ignored):
    command = [sys.executable, "-m", "pytest", "--collect-only", "--quiet"]
    command += [f"--ignore={path}" for path in ignored]
    environment = {**os.environ, "PYTHONHASHSEED": hash_seed}
    done = subprocess.run(
        command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return [line for line in done.stdout.splitlines() if "::" in line]


@pytest.mark.slow
def test_ids_depend_on_neither_the_clock_nor_the_order_of_sets(pytestconfig):
    """A collection takes some seconds, so the second meets another time as well."""
    ignored = pytestconfig.getoption("ignore") or []
    first = collect("1", ignored)
    assert any(Path(__file__).name in line for line in first)
    assert collect("2", ignored) == first
