from pathlib import Path

import pandas as pd
import pytest

TESTS = Path(__file__).parent


def pytest_make_parametrize_id(val, argname):
    """Keep bytes out of ids. A packed file holds the time, and workers must agree on every id."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def no_progress_bars(monkeypatch):
    monkeypatch.setenv("SVYMIX_PROGRESS", "0")


@pytest.fixture(scope="session")
def fixtures():
    """The folder of simulated samples and peers' results."""
    return TESTS / "data"


@pytest.fixture
def pairs(fixtures):
    return pd.read_csv(fixtures / "pairs.csv")


@pytest.fixture
def forty_groups(fixtures):
    return pd.read_csv(fixtures / "forty_groups.csv")


@pytest.fixture(scope="session")
def public_data():
    """Read a public data set that we may not redistribute, or skip the test."""

    def read(name):
        path = TESTS.parents[1] / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"{name} is not redistributed; it is looked for in ../shared/data")
        return pd.read_csv(path)

    return read
