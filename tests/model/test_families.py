"""Each family against SciPy's density, and against its own derivatives and claims."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import svymix
from svymix.cli import main
from svymix.model.families import FAMILIES

ETA, TRIALS, SCALE, STEP = np.array([-2.0, 0.3, 1.5]), 9.0, 0.7, 1e-4
COUNTS = np.array([0.0, 1, 7])
# Three responses, and their distribution.
SCIPY = {
    "poisson": (COUNTS, stats.poisson(np.exp(ETA))),
    "negative_binomial": (COUNTS, stats.nbinom(SCALE**-2, 1 / (1 + SCALE**2 * np.exp(ETA)))),
    "binomial": (COUNTS, stats.binom(TRIALS, special.expit(ETA))),
    "gaussian": (COUNTS, stats.norm(ETA, SCALE)),
}
every_family = pytest.mark.parametrize("name", FAMILIES)


@every_family
def test_the_density_is_scipys(name):
    family, (y, distribution) = FAMILIES[name], SCIPY[name]
    expected = distribution.logpmf(y) if family.counts else distribution.logpdf(y)
    np.testing.assert_allclose(family.log_density(y, TRIALS, ETA, SCALE), expected)


@every_family
def test_slope_and_curvature_are_its_derivatives(name):
    family, y = FAMILIES[name], SCIPY[name][0]
    down, at, up = (family.log_density(y, TRIALS, ETA + h, SCALE) for h in (-STEP, 0, STEP))
    slope, curvature = (part(y, TRIALS, ETA, SCALE) for part in (family.slope, family.curvature))
    np.testing.assert_allclose(slope, (up - down) / (2 * STEP), rtol=1e-6)
    np.testing.assert_allclose(curvature, (2 * at - up - down) / STEP**2, rtol=1e-4)


@every_family
def test_scale_slope_is_its_derivative_in_the_log_scale(name):
    family, y = FAMILIES[name], SCIPY[name][0]
    down, up = (family.log_density(y, TRIALS, ETA, SCALE * np.exp(h)) for h in (-STEP, STEP))
    slope = family.scale_slope(y, TRIALS, ETA, SCALE) if family.scale_name else 0
    np.testing.assert_allclose(slope, (up - down) / (2 * STEP), rtol=1e-6, atol=STEP**2)


@every_family
def test_rows_are_averaged_only_if_that_changes_the_density_by_a_constant(name):
    family, y, trials = FAMILIES[name], SCIPY[name][0], TRIALS + np.arange(3)
    changes = [
        family.log_density(y.mean(), trials.mean(), eta, scale)
        - family.log_density(y, trials, eta, scale).mean()
        for eta, scale in zip(ETA, [0.5, 1.0, 2.0], strict=True)
    ]
    assert family.linear_in_response == (np.ptp(changes) < 1e-9)


@every_family
def test_users_are_told_of_it(name, capsys):
    assert main(["fit", "--help"]) == 0
    assert name in capsys.readouterr().out
    assert f'"{name}"' in svymix.fit.__doc__


def test_a_scale_needs_its_derivative():
    with pytest.raises(ValueError, match="both a scale_name and a scale_slope"):
        replace(FAMILIES["gaussian"], scale_slope=None)
