"""From columns to the equations' symbols, refusing common slips."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


def check_lengths(*columns: ArrayLike) -> None:
    if len({np.shape(column) for column in columns}) > 1:
        raise ValueError("Every column needs one entry for each unit.")


def y_and_X(y: ArrayLike, x: ArrayLike | None) -> tuple[np.ndarray, ...]:
    """The counts y (n,), and X (n, p): a column of ones, and then x."""
    y = np.asarray(y, dtype=float)
    if y.ndim != 1 or not np.all((y >= 0) & (y % 1 == 0)):
        raise ValueError("y must be a 1-D array of counts.")
    if x is not None and np.shape(x)[:1] != y.shape:
        raise ValueError("x needs one row for each unit.")
    ones = np.ones((len(y), 1))
    X = ones if x is None else np.c_[ones, np.asarray(x, dtype=float)]
    if np.isnan(X).any() or np.linalg.matrix_rank(X) < X.shape[1]:
        raise ValueError("x has a gap, or a constant or repeated column.")
    return y, X


def group_index(group: ArrayLike) -> np.ndarray:
    """Each unit's g (n,): its label's place among the G sorted labels."""
    g, _ = pd.factorize(np.asarray(group), sort=True)
    if np.any(g < 0):
        raise ValueError("Every unit needs a group label.")
    return g


def positive(w: ArrayLike) -> np.ndarray:
    """Weights or sizes (n,), as an array."""
    w = np.asarray(w, dtype=float)
    if w.ndim != 1 or not np.all(np.isfinite(w) & (w > 0)):
        raise ValueError("Weights and sizes must be 1-D and positive.")
    return w


def per_group(w: ArrayLike, g: np.ndarray) -> np.ndarray:
    """One w_g or N_g for each group (G,), from its units' copies (n,)."""
    w = positive(w)
    _, first = np.unique(g, return_index=True)  # each group's first unit
    if len(w) != len(g) or not np.allclose(w, w[first][g], atol=0):
        raise ValueError("Repeat a group's weight or size for each unit.")
    return w[first]
