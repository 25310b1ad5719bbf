"""``weighted``, and the two theorems over every sample of a tiny population."""

from itertools import combinations, product

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats

from svymix import InputError, SumWeights, weighted
from svymix.model.arrays import double_precision

POPULATION = pd.DataFrame({"g": [0, 0, 0, 1, 1, 2, 2], "y": [0, 2, 1, 5, 9, 3, 0]})
POPULATION["N"] = POPULATION.groupby("g").y.transform("size")
EFFECTS = np.array([-0.7, 1.2, 0.1])
CENSUS = stats.poisson.logpmf(POPULATION.y, np.exp(0.5 + EFFECTS[POPULATION.g])).sum()
CENSUS += stats.norm.logpdf(EFFECTS, 0, 0.8).sum()


def density(model):
    with double_precision():
        return float(log_density(model, (), {}, {})[0])


def sample_density(unit_weights, group_weights):
    """Unsampled rows and groups have weight 0."""

    def model():
        with weighted(group_weights):
            numpyro.sample("u", dist.Normal(0, 0.8), obs=EFFECTS)
        with weighted(unit_weights):
            rates = np.exp(0.5 + EFFECTS[POPULATION.g])
            numpyro.sample("y", dist.Poisson(rates), obs=POPULATION.y.to_numpy())

    return density(model)


def test_direct_sampling_is_unbiased_for_the_census_log_density():
    group_chances = np.array([0.5, 0.9, 0.6])  # one group of the three is left out
    within = np.array([0.2, 0.5, 0.3, 0.1, 0.9, 0.6, 0.4])  # one row is drawn in each
    mean = 0
    for groups in combinations(range(3), 2):
        drawn = np.isin(range(3), groups)
        for rows in product(*(np.flatnonzero(POPULATION.g == g) for g in groups)):
            chance = (1 - group_chances[~drawn][0]) * within[list(rows)].prod()
            units = np.isin(range(7), rows) / (group_chances[POPULATION.g] * within)
            mean += chance * sample_density(units, drawn / group_chances)
    assert mean == pytest.approx(CENSUS)


def test_sum_weights_is_unbiased_for_the_census_log_density():
    samples = list(combinations(range(7), 2))
    chances = np.random.default_rng(0).dirichlet(np.ones(len(samples)))
    drawn = np.array([np.isin(range(7), rows) for rows in samples])
    mean = 0
    for chance, units in zip(chances, drawn / (chances @ drawn), strict=True):
        groups = SumWeights(sizes="N")(POPULATION.assign(w=units), "w", "g")
        mean += chance * sample_density(units, groups.to_numpy())
    assert mean == pytest.approx(CENSUS)


def observe(weights, values):
    with weighted(weights):
        numpyro.sample("y", dist.Poisson(np.array([0.0, 2.0])), obs=np.array(values))


def test_a_zero_weight_silences_even_an_impossible_value():
    assert density(lambda: observe([0, 3], [4, 1])) == pytest.approx(3 * stats.poisson.logpmf(1, 2))


@pytest.mark.parametrize("weights", [[1, -1], [1, np.nan], [np.inf, 1], [1, 1, 1], [[1], [1]]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(InputError, match="eights"):
        density(lambda: observe(weights, [0, 1]))
