"""``weighted``, and the two theorems over every sample of a tiny population."""

from contextlib import ExitStack
from itertools import combinations, product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density, potential_energy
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


POWERS = np.array([0.25, 1, 4])


def potential_gap(model, first, second):
    """How much higher the log density is at the first unconstrained point, as NUTS sees it."""
    with double_precision():
        return float(
            potential_energy(model, (), {}, second) - potential_energy(model, (), {}, first)
        )


@pytest.mark.parametrize(
    ("written", "powered"),
    [
        (lambda: dist.Gamma(3.0, 2.0), lambda w: dist.Gamma(2 * w + 1, 2 * w)),
        (lambda: dist.Beta(3.0, 2.0), lambda w: dist.Beta(2 * w + 1, w + 1)),
        (lambda: dist.HalfNormal(2.0), lambda w: dist.HalfNormal(2 / w**0.5)),
        (lambda: dist.Normal(1.0, 2.0), lambda w: dist.Normal(1, 2 / w**0.5)),
        (
            lambda: dist.Dirichlet(np.array([2.0, 3.0, 4.0])),
            lambda w: dist.Dirichlet(w[:, None] * np.array([1, 2, 3]) + 1),
        ),
    ],
)
@pytest.mark.parametrize("plate_first", [True, False])
def test_a_constrained_site_has_the_powered_density(written, powered, plate_first):
    def ours():
        handlers = [numpyro.plate("groups", 3), weighted(POWERS)][:: 1 if plate_first else -1]
        with handlers[0], handlers[1]:
            numpyro.sample("u", written())

    shape = (3, 2) if written().event_shape else (3,)
    points = [{"u": one} for one in np.random.default_rng(0).normal(size=(2, *shape))]
    expected = potential_gap(lambda: numpyro.sample("u", powered(POWERS)), *points)
    assert potential_gap(ours, *points) == pytest.approx(expected)


@pytest.mark.parametrize("layers", [[POWERS], [POWERS / 2, 2.0]])
def test_a_non_centred_site_keeps_the_weight_on_its_normalising_constant(layers):
    def ours():
        sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
        with ExitStack() as stack:
            for handler in [numpyro.plate("groups", 3), *map(weighted, layers)]:
                stack.enter_context(handler)
            numpyro.sample("u", dist.Normal(0.0, sigma))

    def by_hand(sigma, u_decentered):
        sd = np.exp(sigma)  # the last term holds the Jacobians of sigma and of the three effects
        effects = POWERS @ stats.norm.logpdf(sd * u_decentered, 0, sd)
        return stats.halfnorm.logpdf(sd) + effects + 4 * sigma

    noise = np.random.default_rng(0).normal(size=(2, 3))
    points = [{"sigma": s, "u_decentered": z} for s, z in zip([0.3, -0.8], noise, strict=True)]
    model = numpyro.handlers.reparam(ours, {"u": LocScaleReparam(0)})
    assert potential_gap(model, *points) == pytest.approx(
        by_hand(**points[0]) - by_hand(**points[1])
    )


def test_a_constrained_site_in_a_scan_has_the_powered_density():
    def ours():
        with weighted(POWERS):
            scan(lambda carry, _: (carry, numpyro.sample("u", dist.Gamma(3.0, 2.0))), 0, None, 3)

    def powered():
        numpyro.sample("u", dist.Gamma(2 * POWERS + 1, 2 * POWERS))

    points = [{"u": jnp.asarray(one)} for one in ([0.5, -1.0, 0.25], [1.0, 0.0, -0.5])]
    assert potential_gap(ours, *points) == pytest.approx(potential_gap(powered, *points), rel=1e-5)


def test_reparam_inside_the_weights_is_refused():
    def model():
        with weighted(2.0), numpyro.handlers.reparam(config={"u": LocScaleReparam(0)}):
            numpyro.sample("u", dist.Normal(0.0, 3.0))

    with pytest.raises(InputError, match="Put reparam outside"):
        numpyro.handlers.seed(model, 0)()
