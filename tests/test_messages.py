"""What every room shares: where a warning points, and the environment's settings."""

from pathlib import Path

import pytest

import svymix
from svymix.errors import warn
from svymix.progress import thread_count


def test_a_warning_points_at_the_caller_even_if_its_folder_is_named_like_ours():
    caller = str(Path(svymix.__file__).parents[1] / "svymix_extras" / "analysis.py")
    with pytest.warns(svymix.SvymixWarning) as caught:
        exec(compile("warn('Look.')", caller, "exec"), {"warn": warn})
    assert caught[0].filename == caller


def test_the_number_of_threads_must_be_a_number(monkeypatch):
    monkeypatch.setenv("SVYMIX_THREADS", "all")
    with pytest.raises(svymix.InputError, match="SVYMIX_THREADS is 'all'"):
        thread_count()
    monkeypatch.setenv("SVYMIX_THREADS", "2")
    assert thread_count() == 2
