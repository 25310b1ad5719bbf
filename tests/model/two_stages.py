"""A synthetic two-stage sample, for the estimators that weight log integrals."""

import numpy as np
import pandas as pd
from scipy.special import expit

from svymix import Design

FORMULA = "y ~ x + (1|g)"
DESIGN = Design("w", "W", group_sizes="N")


def sample(family="gaussian", groups=100, rows=4, seed=1):
    """Groups with large effects have small weights, so that ignoring them would show.

    `rows` is one number, or several that the groups take in turn. A group's weights `w / W` are
    uneven, and add up to about its size `N`.
    """
    rng, counts = np.random.default_rng(seed), np.resize(rows, groups)
    effects, group = rng.normal(0, 0.7, groups), np.repeat(range(groups), counts)
    data = pd.DataFrame({"g": group, "x": rng.normal(size=len(group))})
    data["N"] = (counts * rng.integers(3, 9, groups))[group]
    data["W"] = (2 + 4 * expit(-2 * effects))[group]
    data["w"] = data.W * data.N / counts[group] * rng.uniform(0.6, 1.4, len(group))
    eta = 0.5 + data.x / 2 + effects[group]
    data["y"] = {
        "gaussian": lambda: rng.normal(eta),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "negative_binomial": lambda: rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
        "ordinal": lambda: np.digitize(rng.logistic(eta), [-0.5, 0.5, 2]),
    }[family]()
    return data
