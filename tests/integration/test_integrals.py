"""The collapsed likelihood against brute force, closed forms and the NumPyro model."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import integrate, special, stats

from svymix import Design
from svymix.inference.collapsing import collapse
from svymix.integration.differences import around, differences
from svymix.integration.marginal import Marginal
from svymix.integration.tabulation import tabulated_total
from svymix.model.arrays import double_precision
from svymix.model.families import FAMILIES
from svymix.model.joint import mixed_model
from svymix.model.priors import Prior
from tests.models import objective_of


def problem_of(formula, family, groups=5, rows=4, spread=1.0, seed=0):
    rng, n = np.random.default_rng(seed), groups * rows
    data = pd.DataFrame({"g": np.repeat(range(groups), rows), "c": np.arange(n) % 2})
    data["x"], data["W"] = rng.normal(size=n), np.exp(spread * rng.normal(size=groups))[data.g]
    data["w"] = rng.uniform(1, 3, n)
    data["y"] = rng.poisson(np.exp(data.x / 2 + rng.normal(size=groups)[data.g] - 0.5))
    data["y"] = data.y.clip(upper=1 if family == "binomial" else None)
    if family == "ordinal":
        data["y"] = rng.permutation(np.arange(n) % min(4, n // 5))
    design = Design(conditional_weights="w", group_weights="W")
    return objective_of(formula, data, design, family=family).problem


def some_theta(problem, seed=1):
    return np.random.default_rng(seed).normal(0, 0.4, len(problem.parameters.names))


@pytest.mark.parametrize("family", FAMILIES)
def test_integrating_the_numpyro_model_gives_the_collapsed_density(family):
    problem = problem_of("y ~ x + (1|g)", family, groups=2, rows=8, spread=0.3)
    prior, theta, grid = (
        Prior(problem.parameters, None),
        some_theta(problem),
        np.linspace(-9, 9, 181),
    )

    def joint(u):
        return log_density(mixed_model, (problem, prior), {}, {"theta": theta, "u[g]": u})[0]

    with double_precision():
        values = jax.jit(jax.vmap(joint))(np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2, 1))
    collapsed = Marginal(problem, 17).log_likelihood(theta[None])[0] + prior.log_density(theta)
    assert collapsed == pytest.approx(
        special.logsumexp(np.asarray(values)) + 2 * np.log(0.1), abs=1e-5
    )


def brute_force(problem, theta):
    """Each group's integral on a grid that is fine near 0 and reaches far out."""
    (level,), t, total = problem.levels, np.linspace(-9, 9, 6001), 0
    u, sd = np.sinh(t), np.exp(theta[level.covariance.start])
    for g, power in enumerate(level.effect_weights):
        rows = level.rows.index == g
        eta = np.minimum(problem.fixed(theta)[rows] + u[:, None], 300)
        values = (
            problem.family.log_density(problem.y[rows], 1.0, eta, 1.0) @ problem.row_weights[rows]
        )
        values += power * stats.norm.logpdf(u, 0, sd)
        total += values.max() + np.log(
            integrate.trapezoid(np.exp(values - values.max()) * np.cosh(t), t)
        )
    return total


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_chosen_quadrature_holds_for_tiny_weights(family):
    problem = problem_of("y ~ x + (1|g)", family, groups=60, rows=2, spread=2.5)
    assert problem.levels[0].effect_weights.min() < 1e-3
    collapsed = collapse(problem, Prior(problem.parameters, None))
    mode, marginal = collapsed.mode, collapsed.marginal
    thetas = mode.theta + 2 * np.vstack([0 * mode.theta, mode.axes, -mode.axes])
    gaps = marginal.log_likelihood(thetas) - [brute_force(problem, theta) for theta in thetas]
    assert collapsed.quadrature_error < 0.02
    np.testing.assert_allclose(gaps, gaps[0], atol=0.03)


def test_two_effects_match_a_grid():
    problem = problem_of("y ~ x + (x|g)", "poisson", spread=0.3)
    (level,), theta, axis = problem.levels, some_theta(problem), np.linspace(-8, 8, 241)
    u, lower = (
        np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2),
        level.covariance.cholesky(theta),
    )
    rows = (
        stats.poisson.logpmf(problem.y, np.exp(problem.fixed(theta) + u @ level.z))
        * problem.row_weights
    )
    prior = stats.multivariate_normal(cov=lower @ lower.T).logpdf(u)[:, None] * level.effect_weights
    expected = special.logsumexp(level.rows.total(rows) + prior, axis=0) + 2 * np.log(16 / 240)
    assert Marginal(problem, 17).log_likelihood(theta[None])[0] == pytest.approx(
        expected.sum(), abs=1e-4
    )


def test_nested_gaussian_effects_match_one_big_normal():
    problem = problem_of("y ~ x + (x|g) + (1|g:c)", "gaussian", rows=6)
    thetas, values = np.array([some_theta(problem, seed) for seed in range(3)]), []
    for theta in thetas:
        scale = problem.parameters.scale(theta)[0]
        covariance = np.diag(scale**2 / problem.row_weights)
        for level in problem.levels:
            loadings, index = level.z.T @ level.covariance.cholesky(theta), level.rows.index
            covariance += (
                loadings @ loadings.T * (index == index[:, None]) / level.effect_weights[index]
            )
        values.append(stats.multivariate_normal(problem.fixed(theta), covariance).logpdf(problem.y))
    # With scaled weights, the factors that turn a power into a variance do not depend on theta.
    gaps = Marginal(problem).log_likelihood(thetas) - values
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "effects", ["", "+ (1|g)", "+ (x|g)", "+ (x||g)", "+ (1|g/c)", "+ (x|g/c)"]
)
def test_scores_and_information_are_derivatives_of_the_likelihood(family, effects):
    family = "gaussian" if "x|g/" in effects else family
    problem = problem_of(f"y ~ x {effects}", family, rows=6, spread=0.3)
    marginal, theta = Marginal(problem, 17), some_theta(problem)

    def score(at):
        return differences(marginal.log_likelihood(around(at, 1e-3)), 1e-3)

    found = marginal.derivatives(theta)
    assert found.value == pytest.approx(marginal.log_likelihood(theta[None])[0], abs=1e-5)
    np.testing.assert_allclose(found.score, score(theta), atol=1e-3)
    curvature = -differences(np.array([score(at) for at in around(theta, 1e-2)]), 1e-2)
    np.testing.assert_allclose(found.information, curvature, atol=2e-2)
    scores, informations = marginal.group_scores(theta, curvature=True)
    np.testing.assert_allclose(scores.sum(axis=0), found.score, atol=1e-8)
    np.testing.assert_allclose(informations.sum(axis=0), found.information, atol=1e-4)


def test_the_table_reproduces_the_quadrature():
    problem = problem_of("y ~ x + (1|g)", "poisson", groups=80)
    thetas = np.random.default_rng(3).normal(0, 0.1, (500, 3))
    (block,) = Marginal(problem, 17).blocks
    direct = block.log_integrals(thetas).sum(axis=1)
    np.testing.assert_allclose(tabulated_total(problem, thetas, 17), direct, rtol=0, atol=2e-3)
    with np.errstate(all="ignore"):
        assert tabulated_total(problem, 30 * thetas, 17) is None  # too wide for a polynomial


def test_the_table_weights_each_groups_log_integral():
    problem = problem_of("y ~ x + offset(c) + (1|g)", "poisson", groups=80)
    rng = np.random.default_rng(3)
    thetas, weights = rng.normal(0, 0.1, (500, 3)), np.append(0, rng.lognormal(size=79))
    (block,) = Marginal(problem, 17).blocks
    direct = block.log_integrals(thetas) @ weights
    found = tabulated_total(replace(problem, integral_weights=weights), thetas, 17)
    np.testing.assert_allclose(found, direct, rtol=0, atol=2e-3)
    huge = replace(problem, integral_weights=1e15 * weights)
    assert tabulated_total(huge, thetas, 17) is None  # they magnify its error


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial", "ordinal"])
def test_pooling_rows_and_cutting_blocks_change_nothing(family):
    problem = problem_of("y ~ c + (1|g)", family, groups=500, rows=20, spread=0.3)
    thetas, pooled = np.array([some_theta(problem, seed) for seed in range(3)]), problem.pooled()
    assert len(problem.blocks) > len(pooled.blocks)
    gaps = Marginal(problem, 17).log_likelihood(thetas) - Marginal(pooled, 17).log_likelihood(
        thetas
    )
    np.testing.assert_allclose(gaps, gaps[0], rtol=0, atol=1e-3)


@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_drawn_effects_have_the_conditional_moments(family):
    problem = problem_of("y ~ x + (x|g)", family, spread=0.3)
    marginal, theta = Marginal(problem, 17), some_theta(problem)
    (draws,) = marginal.draw_effects(np.tile(theta, (8000, 1)), np.random.default_rng(0))
    exact = marginal.blocks[0].near(theta)(theta[None])
    means = (exact.nodes[0] * exact.probabilities[0]).sum(axis=1)[:, 0]
    sds = np.sqrt(np.einsum("iidg->ig", exact.second_moments(0)) - means**2)
    np.testing.assert_allclose((draws.mean(axis=1) - means) / sds, 0, atol=0.05)
    np.testing.assert_allclose(draws.std(axis=1), sds, rtol=0.05)


def test_the_default_prior_is_normal_half_t_and_lkj():
    problem = problem_of("y ~ x + (x + c|g)", "gaussian", rows=6)
    (covariance,), prior = problem.parameters.covariances, Prior(problem.parameters, None)

    def natural(theta):
        matrix = (lower := covariance.cholesky(theta)) @ lower.T
        sds = np.sqrt(np.diag(matrix))
        return np.array(
            [
                *theta[:2],
                *sds,
                *(matrix / np.outer(sds, sds))[np.triu_indices(3, 1)],
                np.exp(theta[-1]),
            ]
        )

    gaps = []
    for theta in (some_theta(problem, seed) for seed in range(4)):
        values, jacobian = (
            natural(theta),
            differences(np.array([natural(at) for at in around(theta)])),
        )
        a, b, c = values[5:8]
        expected = (
            stats.norm.logpdf(values[:2], 0, [10, 2.5]).sum() + np.linalg.slogdet(jacobian)[1]
        )
        expected += stats.t.logpdf(values[[2, 3, 4, 8]], 3).sum() + np.log(
            1 - a * a - b * b - c * c + 2 * a * b * c
        )
        gaps.append(prior.log_density(theta) - expected)
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-6)
