"""Real fits on real executors: every route must give the table of a serial run."""

import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pandas as pd
import psutil
import pytest

import svymix
from svymix.errors import InputError
from svymix.studies import read_results, replicate, results, run_study

SETTINGS = {"replications": 12, "groups": [50, 200], "seed": 3}
# Each worker must make this study's one population, and its census, for itself.
COVERAGE = {"study": "coverage-gaussian", "replications": 3, "groups": [25, 40], "seed": 3}


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return run_study("direct", tmp_path_factory.mktemp("serial") / "a.csv", workers=1, **SETTINGS)


@pytest.fixture(scope="module")
def serial_coverage(tmp_path_factory):
    return run_study(out=tmp_path_factory.mktemp("serial") / "a.csv", workers=1, **COVERAGE)


@pytest.fixture
def cluster(tmp_path):
    with pytest.importorskip("distributed").LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=str(tmp_path),
    ) as cluster:
        yield cluster


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected.reset_index(drop=True), check_exact=True)


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_rows(path):
    return path.exists() and len(read_results(path)) > 0


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_stored_rows_are_those_of_replicate(serial):
    stored = serial.query("groups == 50 and replication == 7")
    assert_same(replicate("direct", 50, 7, seed=3), stored)


def test_threads_and_a_smaller_request_give_the_same_rows(serial, tmp_path):
    with ThreadPoolExecutor(3) as pool:
        options = {"replications": 4, "groups": [200], "seed": 3, "executor": pool}
        table = run_study("direct", tmp_path / "a.csv", **options)
        assert pool.submit(int).result() == 0  # the caller's executor stays open
    assert_same(table, serial.query("groups == 200 and replication <= 4"))


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")
@pytest.mark.parametrize(("stop", "name"), [("kill", "a.csv"), ("ctrl-c", "a.csv.gz")])
@pytest.mark.slow
def test_a_stopped_study_leaves_no_workers_and_resumes(serial, tmp_path, stop, name):
    path, script = tmp_path / name, tmp_path / "no_main_guard.py"
    script.write_text(
        "import signal\nfrom svymix.studies import run_study\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"run_study('direct', {str(path)!r}, workers=2, replications=999, groups=[50, 200], seed=3)"
    )
    with psutil.Popen([sys.executable, script], start_new_session=True) as study:
        try:
            wait_until(lambda: has_rows(path) or study.poll() is not None)
            workers, saved = study.children(), len(read_results(path))
            with pytest.raises(InputError, match="Another study is writing"):
                run_study("direct", path, workers=1, **SETTINGS)
            if stop == "kill":
                study.kill()
            else:
                os.killpg(study.pid, signal.SIGINT)
            assert study.wait(120) != 0 and len(workers) >= 2
            wait_until(lambda: all(map(is_gone, workers)))
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(study.pid, signal.SIGKILL)
    assert len(read_results(path)) >= saved
    assert_same(run_study("direct", path, workers=1, **SETTINGS), serial)
    assert list(tmp_path.glob(".*")) == []


@pytest.mark.slow
def test_dask_gives_the_same_table_although_a_worker_is_killed(
    serial, cluster, tmp_path, monkeypatch
):
    append, killed = results.append, []

    def kill_at_the_first_result(path, rows):
        if not killed:
            killed.append(psutil.Process(cluster.workers[0].pid))
            killed[0].kill()
        append(path, rows)

    monkeypatch.setattr(results, "append", kill_at_the_first_result)
    table = run_study("direct", tmp_path / "a.csv", scheduler=cluster.scheduler_address, **SETTINGS)
    assert len(killed) == 1
    assert_same(table, serial)


@pytest.mark.slow
def test_a_coverage_study_runs_in_other_processes(serial_coverage, tmp_path, monkeypatch):
    monkeypatch.setattr(svymix, "fit", None)  # so a fit in this process would fail
    assert_same(run_study(out=tmp_path / "a.csv", workers=2, **COVERAGE), serial_coverage)


@pytest.mark.slow
def test_a_coverage_study_runs_on_dask(serial_coverage, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(svymix, "fit", None)
    table = run_study(out=tmp_path / "a.csv", scheduler=cluster.scheduler_address, **COVERAGE)
    assert_same(table, serial_coverage)


def test_dask_that_is_missing_or_unreachable_is_explained(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError("timed out")

    monkeypatch.setattr(pytest.importorskip("distributed"), "Client", refuse)
    with pytest.raises(InputError, match="Cannot reach a Dask scheduler at mock"):
        run_study("direct", tmp_path / "a.csv", scheduler="mock")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install distributed"):
        run_study("direct", tmp_path / "a.csv", scheduler="mock")
    assert not list(tmp_path.iterdir())
