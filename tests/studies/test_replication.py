import os
import warnings

import numpy as np
import pandas as pd
import pytest

import svymix
from svymix.studies import STUDIES, paper_population, replicate, summarise
from svymix.studies.definitions import paper

PAPERS_METHODS = {
    "direct": ["single", "double", "srs"],
    "pairwise": ["double", "srs", "pairwise-paper", "pairwise-adaptive"],
    "indirect": ["single", "srs", *paper.GROUP_RULES],
}


@pytest.mark.parametrize("study", PAPERS_METHODS)
def test_a_replication_holds_every_method_and_repeats_exactly(study):
    rows = replicate(study, 500, 1)
    assert rows["method"].tolist() == np.repeat(PAPERS_METHODS[study], 3).tolist()
    assert not rows["status"].str.startswith("failed").any()
    assert ((rows["lower"] < rows["estimate"]) & (rows["estimate"] < rows["upper"])).all()
    assert rows["estimate"].is_unique and rows["truth"].nunique() == 3
    # The population was made with a slope of 1 and group intercepts of variance 1.
    assert rows["truth"][1:3].tolist() == [pytest.approx(1, abs=0.05), pytest.approx(1, abs=0.35)]
    pd.testing.assert_frame_equal(rows, replicate(study, 500, 1), check_exact=True)


def test_every_coordinate_gives_a_new_population(monkeypatch):
    seeds = []

    def spy(*arguments, seed, **options):
        seeds.append(seed)
        return paper_population(*arguments, seed=seed, **options)

    monkeypatch.setattr(paper, "paper_population", spy)
    start = {"study": "direct", "groups": 50, "replication": 1}
    changes = [{}, {"groups": 100}, {"replication": 2}, {"seed": 1}, {"heterogeneity": "unit"}]
    for change in [*changes, {"study": "indirect"}]:
        replicate(**start | change)
    assert len(set(seeds)) == 6


def test_a_method_does_not_depend_on_the_others(monkeypatch):
    expected = replicate("direct", 50, 1).query("method == 'srs'").reset_index(drop=True)
    alone = STUDIES["direct"]._replace(methods=lambda groups: {"srs": paper.PARAMETERS})
    monkeypatch.setitem(STUDIES, "direct", alone)
    pd.testing.assert_frame_equal(replicate("direct", 50, 1), expected, check_exact=True)


def test_another_packages_deprecation_is_not_a_fits_status(monkeypatch):
    class Deprecated(UserWarning, DeprecationWarning):
        pass

    def noisy(*arguments, **options):
        warnings.warn("Renamed.", Deprecated, stacklevel=1)
        return real(*arguments, **options)

    real = svymix.fit
    monkeypatch.setattr(svymix, "fit", noisy)
    assert set(replicate("direct", 200, 1)["status"]) == {"ok"}


def test_warnings_and_failures_are_recorded(monkeypatch):
    real, environment = svymix.fit, dict(os.environ)

    def troubled(*arguments, weighting, **options):
        if weighting == "single":
            raise np.linalg.LinAlgError("matrix #2\nis singular")
        if weighting == "double":
            warnings.warn("Shaky.", svymix.SvymixWarning, stacklevel=1)
        return real(*arguments, weighting=weighting, **options)

    monkeypatch.setattr(svymix, "fit", troubled)
    rows = replicate("direct", 200, 1)
    statuses = ["failed: LinAlgError: matrix 2 is singular", "warning: Shaky.", "ok"]
    assert rows["status"][::3].tolist() == statuses
    assert rows["estimate"].isna().tolist() == [True] * 3 + [False] * 6
    assert dict(os.environ) == environment


def test_a_failed_census_fails_every_method(monkeypatch):
    real = svymix.fit
    monkeypatch.setattr(
        svymix, "fit", lambda f, data, *a, **k: 1 / 0 if len(data) > 500 else real(f, data, *a, **k)
    )
    assert replicate("direct", 200, 1)["status"].str.startswith("failed: in the census").all()


def test_summary_against_arithmetic_by_hand():
    table = pd.DataFrame(
        {
            "groups": 50,
            "method": "double",
            "parameter": "x1",
            "estimate": [2, 5, np.nan],
            "truth": [1, 2, 99],
            "lower": [0, 3, np.nan],
            "upper": [4, 9, np.nan],
            "status": ["ok", "warning: shaky", "failed: broken"],
        }
    )
    assert summarise(table).iloc[0, 3:].to_dict() == pytest.approx(
        {
            "replications": 3,
            "failed": 1,
            "warned": 1,
            "truth": 1.5,
            "bias": 2,
            "bias_se": 1,
            "relative_bias": 2 / 1.5,
            "relative_bias_se": 1 / 1.5,
            "rmse": 5**0.5,
            "normalised_rmse": 5**0.5 / 1.5,
            "coverage": 0.5,
            "coverage_se": 0.125**0.5,
            "width": 5,
        }
    )
