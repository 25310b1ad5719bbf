"""The scaling of weights, and three rules for a group's weight."""

import numpy as np
from numpy.typing import ArrayLike

from svymix.textbook.arrays import group_index, per_group, positive


def scale_weights(w: ArrayLike) -> np.ndarray:
    """Make n unit weights sum to n, or G group weights to G.

    Equations: (2.2) eq-pseudo-scaled, (4.3) eq-double-scaled.

    >>> scale_weights([30, 15, 5, 50]).tolist()
    [1.2, 0.6, 0.2, 2.0]
    """
    w = positive(w)
    return len(w) * w / w.sum()


def group_sum(values: np.ndarray, g: np.ndarray) -> np.ndarray:
    """For each unit, the sum of the values in its group (n,)."""
    return np.bincount(g, values)[g]


def sum_weights(group: ArrayLike, w: ArrayLike, N: ArrayLike) -> np.ndarray:
    """Each unit's w_g (n,), from its group's size N in the population.

    Equation: (5.1) eq-unsampled-weight.
    """
    g, w = group_index(group), positive(w)
    N_g = per_group(N, g)[g]  # N again, once its copies are seen to agree
    return group_sum(w, g) / N_g  # (5.1)


def sum_probabilities(
    group: ArrayLike,  # (n,) labels
    w: ArrayLike,  # (n,) w_j
    normalise: bool = True,
) -> np.ndarray:
    """Each unit's w_g (n,), from the sum of its group's chances.

    Equations: (5.2) eq-unsampled-sum, (5.4) eq-unsampled-multipliers.
    """
    g, w = group_index(group), positive(w)
    pi = 1 / w  # pi_j
    v = w / group_sum(w, g) if normalise else w  # (5.4)
    pi_g = group_sum(v * pi, g)  # (5.2)
    return 1 / pi_g


def product_complement(
    group: ArrayLike,  # (n,) labels
    w: ArrayLike,  # (n,) w_j, unscaled
    normalise: bool = True,
) -> np.ndarray:
    """Each unit's w_g (n,), from the chance that a draw hits its group.

    Equations: (5.3) eq-unsampled-product, (5.4) eq-unsampled-multipliers.
    """
    g, w = group_index(group), positive(w)
    pi, n = 1 / w, len(w)
    if np.any(pi > 1):
        raise ValueError("A weight is below 1. Give them unscaled.")
    v = w / group_sum(w, g) if normalise else w  # (5.4)
    p_g = group_sum(v * (1 - (1 - pi) ** (1 / n)), g)  # (5.3)
    pi_g = 1 - (1 - np.minimum(p_g, 1)) ** n  # (5.3)
    return 1 / pi_g
