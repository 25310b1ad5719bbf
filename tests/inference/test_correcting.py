"""The rough likelihood, once corrected, against the exact one."""

import numpy as np
import pytest

import svymix
from svymix import Design
from svymix.inference import correcting
from svymix.inference.collapsing import collapse
from svymix.inference.importance import _Proposal
from svymix.integration.marginal import Marginal
from svymix.integration.thinning import thinned_log_likelihood
from svymix.model.priors import Prior
from tests.models import objective_of
from tests.three_levels import DESIGN, FORMULA, sample


def ratios(monkeypatch, formula, family, spoil=lambda values, thetas: values, **size):
    """The shortcut's log ratios, the exact ones, and the share of the draws that were exact."""
    problem = objective_of(formula, sample(family, **size), DESIGN, family=family).problem
    collapsed = collapse(problem, Prior(problem.parameters, None))
    marginal, mode, counts = collapsed.marginal, collapsed.mode, []
    noise = np.random.default_rng(1).standard_t(10, (1000, len(mode.theta)))
    thetas, rest = mode.theta + noise @ mode.axes, 5.5 * np.log1p(noise**2 / 10).sum(axis=1)
    exact = marginal.log_likelihood(thetas) + rest

    def counted(at, progress):
        counts.append(len(at))
        return Marginal.log_likelihood(marginal, at)

    def spoilt(at, progress):
        return spoil(Marginal.rough_log_likelihood(marginal, at), noise)

    monkeypatch.setattr(correcting, "_LEAST_ELEMENTS", 0)
    monkeypatch.setattr(marginal, "log_likelihood", counted)
    monkeypatch.setattr(marginal, "rough_log_likelihood", spoilt)
    return correcting.log_ratios(marginal, mode, thetas, rest, False), exact, sum(counts) / 1000


def error(found, exact):
    return np.average((found - exact) ** 2, weights=np.exp(exact - exact.max())) ** 0.5


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + (1|school)", "binomial"),
        ("y ~ x + (1|school)", "negative_binomial"),
        ("y ~ x + (1|school)", "ordinal"),
        ("y ~ x + (x|school)", "poisson"),
        (FORMULA, "binomial"),
    ],
)
def test_it_saves_work_and_keeps_the_density(monkeypatch, formula, family):
    found, exact, share = ratios(monkeypatch, formula, family, schools=60, pupils=6)
    assert share < 0.4 and error(found, exact) < 0.03


def test_a_rough_likelihood_that_no_polynomial_mends_is_not_used(monkeypatch):
    def spoil(values, noise):
        return values + 0.1 * np.sin(40 * noise[:, 0])

    found, exact, share = ratios(monkeypatch, "y ~ x + (1|school)", "binomial", spoil)
    assert share == 1
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-3)


@pytest.mark.parametrize("fault", [30, np.nan, np.inf])
def test_no_stray_value_becomes_a_heavy_draw(monkeypatch, fault):
    def spoil(values, noise):
        return np.where(np.arange(len(values)) % 40 == 0, values + fault, values)

    found, exact, _ = ratios(monkeypatch, "y ~ x + (1|school)", "binomial", spoil)
    assert found.max() == pytest.approx(exact.max(), abs=1e-3) and error(found, exact) < 0.03


def test_the_default_draws_are_worth_a_thousand_even_with_many_coefficients_and_few_groups():
    data, names = sample(schools=20, pupils=10), [f"z{i}" for i in range(8)]
    data[names] = np.random.default_rng(2).normal(size=(20, 8))[data.school]
    fit = svymix.fit(f"y ~ {' + '.join(names)} + (1|school)", data, family="binomial", seed=1)
    assert fit.diagnostics.engine == "collapsed" and fit.diagnostics.ess > 1000


@pytest.mark.filterwarnings("ignore:Weakly identified")
@pytest.mark.parametrize("seed", range(4))
def test_the_long_tail_of_a_small_variance_does_not_end_in_nuts(seed):
    data = sample("gaussian", schools=30, sds=(0.4, 0.4))
    options = {"family": "gaussian", "weighting": "stagewise", "seed": seed}
    diagnostics = svymix.fit(FORMULA, data, DESIGN, **options).diagnostics
    assert diagnostics.engine == "collapsed" and diagnostics.ess > 1000


def test_a_retrys_draws_have_the_density_that_it_claims():
    """Weighted by a normal's density over their own, they must have that normal's moments."""
    axes, stretch = np.array([[1, 0.5, 0], [0, 1, 0.3], [0, 0, 1]]), np.array([[1, 1.5, 1]] * 2)
    proposal = _Proposal(np.zeros(3), axes, stretch * [[1], [1.3]], df=5, apart=2)
    draws, log_density = proposal.draw(200_000, np.random.default_rng(1))
    weights = np.exp(-(draws**2).sum(axis=1) / 2 - log_density)
    np.testing.assert_allclose(np.average(draws, 0, weights), 0, atol=0.015)
    np.testing.assert_allclose(np.cov(draws.T, aweights=weights), np.eye(3), atol=0.02)


def test_thinning_that_is_wrong_at_one_draw_does_not_decide_the_fit(monkeypatch):
    def spoilt(marginal, centre, thetas, progress):
        return thinned_log_likelihood(marginal, centre, thetas) + 1500 * (
            np.arange(len(thetas)) == 7
        )

    model = "y ~ x + (1|school)", sample("gaussian").assign(N=99), Design("V", "W", group_sizes="N")
    options = {"family": "gaussian", "weighting": "pairwise", "draws": 400, "seed": 1}
    sound = svymix.fit(*model, **options)
    monkeypatch.setattr(correcting, "thinned_log_likelihood", spoilt)
    found, expected = svymix.fit(*model, **options).summary(), sound.summary()
    np.testing.assert_allclose(found[["mean", "sd"]], expected[["mean", "sd"]], rtol=1e-3)
