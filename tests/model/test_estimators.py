"""One object says where the weights go, whether its objective is then sampled or maximised."""

import numpy as np
import pandas as pd
import pytest

import svymix
from svymix import Design
from svymix.inference.adjustment import adjust_for_design
from svymix.inference.engines import draw_posterior
from svymix.model.priors import Prior
from tests.models import objective_of

DESIGN = Design(conditional_weights="w", group_weights="W")


@pytest.mark.parametrize(
    ("weighting", "on_rows", "on_effects", "on_integrals"),
    [
        ("none", [1, 1, 1, 1], [1, 1], [1, 1]),
        ("single", [0.2, 0.6, 1.6, 1.6], [1, 1], [1, 1]),
        ("double", [0.2, 0.6, 1.6, 1.6], [0.4, 1.6], [1, 1]),
        ("stagewise", [0.5, 1.5, 1, 1], [1, 1], [0.4, 1.6]),
        ("pairwise", [1, 1, 1, 1], [1, 1], None),
    ],
)
def test_the_weights_stand_where_the_table_says(weighting, on_rows, on_effects, on_integrals):
    data = pd.DataFrame({"g": [*"aabb"], "W": [2, 2, 8, 8], "w": [1, 3, 2, 2], "y": [0, 1, 3, 2]})
    problem = objective_of(
        "y ~ 1 + (1|g)", data, DESIGN, family="poisson", weighting=weighting
    ).problem
    np.testing.assert_allclose(problem.row_weights, on_rows)
    np.testing.assert_allclose(problem.levels[0].effect_weights, on_effects)
    if on_integrals:  # a pair's weight has tests of its own
        relative = problem.integral_weights / problem.integral_weights.mean()
        np.testing.assert_allclose(relative, on_integrals)


def synthetic_sample(family, groups=400, rows=4):
    """Groups with large effects have small weights, so that ignoring them would show."""
    rng = np.random.default_rng(1)
    effects, group = rng.normal(0, 0.7, groups), np.repeat(range(groups), rows)
    data = pd.DataFrame({"g": group, "x": rng.integers(2, size=len(group))})
    data["W"], data["w"] = (1 + np.exp(1 - effects))[group], rng.uniform(1, 2, len(group))
    eta = 1 + data.x / 2 + effects[group]
    data["y"] = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta)
    return data


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
@pytest.mark.parametrize("weighting", ["stagewise", "pairwise"])
def test_sampling_a_comparators_objective_agrees_with_maximising_it(weighting, family):
    formula, data = "y ~ x + (1|g)", synthetic_sample(family)
    maximised = getattr(svymix, weighting)(formula, data, DESIGN, family=family)

    objective = objective_of(formula, data, DESIGN, family=family, weighting=weighting)
    parameters, seed = objective.problem.parameters, np.random.SeedSequence(1)
    prior = Prior(parameters, None)
    posterior = draw_posterior(
        objective.problem, prior, engine="auto", draws=2000, seed=seed, progress=False
    )
    covariance = adjust_for_design(objective, prior, posterior, "sandwich", False).covariance
    nearby = np.random.default_rng(1).multivariate_normal(posterior.mean, covariance, 100_000)

    means = parameters.natural(posterior.mean[None])[0]
    assert (abs(means - maximised.params) < 0.1 * maximised.bse).all()
    np.testing.assert_allclose(parameters.natural(nearby).std(axis=0), maximised.bse, rtol=0.03)
