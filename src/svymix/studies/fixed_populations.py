"""Synthetic populations that a study makes once, and then samples again and again.

In both, a group's size grows with its effect, so sampling by size is informative.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from svymix.survey.sampling import draw_sample

CLUSTERS, CLUSTER_ROWS = 2000, 20
CROSSED_LEVELS = 1000  # of shops, and of products
ORDINAL_CUTS = (-2, -0.5, 2.5)  # the last category has under a tenth of the rows


def clustered_population(family: str, seed: int) -> pd.DataFrame:
    """A `gaussian`, `binomial` or `ordinal` response `y`, with `x1`, `group` and its `size`."""
    rng = np.random.default_rng([seed, 0])
    group = np.repeat(np.arange(CLUSTERS), CLUSTER_ROWS)
    effect, size_noise = rng.normal(size=(2, CLUSTERS))
    x1, error = rng.normal(size=(2, len(group)))
    eta = -0.5 + 0.5 * x1 + effect[group]
    if family == "ordinal":
        y = 1 + np.digitize(rng.logistic(eta), ORDINAL_CUTS)
    else:
        y = eta + error if family == "gaussian" else rng.binomial(1, expit(eta))
    size = np.exp(0.5 * effect + 0.25 * size_noise)[group]
    return pd.DataFrame({"y": y, "x1": x1, "group": group, "size": size})


class CrossedPopulation(NamedTuple):
    """A Gaussian response for every pair of a shop and a product."""

    sizes: np.ndarray  # (2, levels): of the shops, then of the products
    x1: np.ndarray  # (shops, products)
    y: np.ndarray  # (shops, products)
    census: pd.Series  # by parameter


def crossed_population(seed: int) -> CrossedPopulation:
    rng = np.random.default_rng([seed, 0])
    shop, product = rng.normal(size=(2, CROSSED_LEVELS))
    x1, error = rng.normal(size=(2, CROSSED_LEVELS, CROSSED_LEVELS))
    y = 1 + 0.5 * x1 + 0.7 * shop[:, None] + 0.7 * product + error
    sizes = np.exp(0.5 * np.array([shop, product]))
    return CrossedPopulation(sizes, x1, y, _analysis_of_variance(x1, y))


def crossed_sample(population: CrossedPopulation, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw `n` shops and `n` products, each by size, and keep the row of every pair."""
    shops, products = (
        draw_sample(pd.DataFrame({"size": size}), n, size="size", seed=rng)["weight"]
        .rename_axis(name)
        .reset_index(name=f"{name}_weight")
        for name, size in zip(("shop", "product"), population.sizes, strict=True)
    )
    sample = shops.merge(products, how="cross")
    pairs = sample["shop"], sample["product"]
    return sample.assign(x1=population.x1[pairs], y=population.y[pairs])


def _analysis_of_variance(x1: np.ndarray, y: np.ndarray) -> pd.Series:
    """The census fit, which has a closed form because the table is complete and Gaussian."""

    def within(table: np.ndarray) -> np.ndarray:
        """What is left once the means of the shops and of the products are taken out."""
        return table - table.mean(axis=0) - table.mean(axis=1, keepdims=True) + table.mean()

    slope = np.sum(within(x1) * y) / np.sum(within(x1) ** 2)
    detrended = y - slope * x1
    residual_variance = np.sum(within(detrended) ** 2) / (CROSSED_LEVELS - 1) ** 2
    values = {"Intercept": detrended.mean(), "x1": slope, "var(residual)": residual_variance}
    for factor, other_axis in ("shop", 1), ("product", 0):
        means = detrended.mean(axis=other_axis)
        values[f"var(1|{factor})"] = means.var(ddof=1) - residual_variance / CROSSED_LEVELS
    return pd.Series(values)
