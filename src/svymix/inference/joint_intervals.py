"""The design covariance from joint draws, where no collapsed density gives scores.

The influence of a weight on a posterior mean is the posterior covariance of the parameter with
the weighted log density that it multiplies.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from svymix.inference.intervals import by_factor, sample_influence
from svymix.inference.posterior import Posterior
from svymix.inference.replicated import linear_deviations
from svymix.integration.elimination import NestedNormal, quadratic
from svymix.model.arrays import Array, double_precision
from svymix.model.building import Sample
from svymix.model.joint import mixed_model
from svymix.model.priors import Prior
from svymix.model.problem import Problem
from svymix.survey.variance import SamplingUnits


def site_log_densities(
    model: Callable[[], Any], values: dict[str, Array], names: Sequence[str]
) -> list[Array]:
    """The weighted log density of each element of the named sites."""
    sites = handlers.trace(handlers.substitute(handlers.seed(model, 0), values)).get_trace()
    found = [sites[name] for name in names]
    return [
        one["fn"].log_prob(one["value"]) * (1 if one["scale"] is None else one["scale"])
        for one in found
    ]


def influences(
    function: Callable[[Any], list[Array]], draws: Any, thetas: np.ndarray
) -> list[list[np.ndarray]]:
    """Covariances of each of the function's outputs with theta, in each half of the draws."""

    @jax.jit
    def covariances(part: Any, centred: Array) -> list[Array]:
        origin = function(jax.tree.map(lambda one: one[0], part))  # keeps the sums small

        def add(sums: list[Array], draw: tuple[Any, Array]) -> tuple[list[Array], None]:
            both = zip(sums, function(draw[0]), origin, strict=True)
            return [total + jnp.outer(value - first, draw[1]) for total, value, first in both], None

        zeros = [jnp.zeros((one.size, centred.shape[1])) for one in origin]
        return jax.lax.scan(add, zeros, (part, centred / len(centred)))[0]

    halves = np.arange(len(thetas) // 2 * 2).reshape(2, -1)
    parts = [jax.tree.map(lambda one: one[half], draws) for half in halves]  # noqa: B023
    centred = [thetas[half] - thetas[half].mean(axis=0) for half in halves]
    return [jax.device_get(covariances(*both)) for both in zip(parts, centred, strict=True)]


def without_noise(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The covariance from two halves' deviations, less the Monte Carlo noise that they reveal."""
    mean, noise = (first + second) / 2, (first - second) / 2
    values, vectors = np.linalg.eigh(mean.T @ mean)
    root = vectors * np.sqrt(np.maximum(values, 1e-12 * values.max() + 1e-300))
    white = np.linalg.solve(root, noise.T)
    shares, axes = np.linalg.eigh(white @ white.T)
    return root @ (axes * (1 - np.minimum(shares, 0.75))) @ axes.T @ root.T


def _log_integrals(
    problem: Problem, chain_number: int, typical: np.ndarray, theta: Array, effects: list[Array]
) -> Array:
    """Each outer group's log density with its own effects integrated out and the crossed ones
    held. This takes a sampled group as a whole, and removes most of the Monte Carlo noise."""
    chain, family = problem.chains[chain_number], problem.family
    parts = {
        id(level): level.contribution(u) for level, u in zip(problem.levels, effects, strict=True)
    }
    eta, own = problem.fixed(theta) + sum(parts.values()), sum(parts[id(level)] for level in chain)
    slope = problem.weights * problem.by_row(family.slope, eta, theta)
    curvature = jnp.asarray(problem.weights * problem.by_row(family.curvature, typical, theta))
    rows = problem.weights * problem.by_row(family.log_density, eta, theta)
    normal = NestedNormal.of(
        chain, theta[None], *quadratic(chain, curvature, slope + curvature * own)
    )
    return (
        chain[0].rows.total(rows - slope * own - curvature * own**2 / 2) + normal.log_integrals[0]
    )


def _integrated_rows(
    problem: Problem, chain_number: int, typical: np.ndarray, theta: Array, effects: list[Array]
) -> Array:
    """Each row's weighted log density, averaged over the effects that those integrals remove."""

    def total(weights: Array) -> Array:
        reweighted = replace(problem, weights=weights)
        return _log_integrals(reweighted, chain_number, typical, theta, effects).sum()

    return problem.weights * jax.grad(total)(jnp.asarray(problem.weights))


def joint_covariance(
    sample: Sample, all_units: Sequence[SamplingUnits], posterior: Posterior
) -> np.ndarray:
    """The design covariance of theta. Crossed factors that were each sampled add theirs."""
    problem, thetas = sample.problem, posterior.thetas
    effects = posterior.effects(np.arange(len(thetas)))
    means = zip(problem.levels, effects, strict=True)
    typical = problem.fixed(posterior.mean) + sum(
        level.contribution(u.mean(axis=1)) for level, u in means
    )
    sites = [f"u[{level.covariance.factor}]" for level in problem.levels]
    heads = [i for i, level in enumerate(problem.levels) if level.parents is None]
    sampled = {units.groups.name for units in all_units if units.groups}
    whole = {
        i: number for number, i in enumerate(heads) if sample.factors[i].groups.name in sampled
    }

    # Replicates are few, so the noise in the influence of single rows would not average out.
    replicates, split = all_units[0].replicates, None
    if replicates and not all(
        replicates.whole(sample.factors[i].groups).all() for i in whole or heads
    ):
        split = next(iter(whole.values()), 0)

    def log_densities(draw: tuple[Array, list[Array]]) -> list[Array]:
        theta, us = draw
        values = {"theta": theta} | {site: u.T for site, u in zip(sites, us, strict=True)}
        default = Prior(problem.parameters, None)  # no weight touches the prior
        parts = site_log_densities(lambda: mixed_model(problem, default), values, ["y", *sites])
        if split is not None:
            parts[0] = _integrated_rows(problem, split, typical, theta, us)
        return parts + [
            _log_integrals(problem, number, typical, theta, us) for number in whole.values()
        ]

    draws = thetas, [np.moveaxis(u, 1, 0) for u in effects]
    with double_precision():
        halves = influences(log_densities, draws, thetas)

    def deviations(units: SamplingUnits, parts: list[np.ndarray]) -> np.ndarray:
        by_whole = dict(zip(whole, parts[len(sites) + 1 :], strict=True))
        if units.replicates:
            influence = sample.rows, problem.weights, parts[0], by_factor(sample, parts)
            return linear_deviations(units.replicates, *influence, by_whole, sample.by_size)
        for i, integrals in by_whole.items():
            if units.groups is sample.factors[i].groups:
                return units.deviations(units.totals(sample.row_of_group(i), integrals))
        return units.deviations(sample_influence(sample, units, parts))

    each = [without_noise(*(deviations(units, half) for half in halves)) for units in all_units]
    return np.sum(each, axis=0)
