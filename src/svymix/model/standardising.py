"""Centre, decorrelate and scale the predictors, so that one prior and one step size suit any.

Scaling each column alone would not do. Age and its square nearly repeat each other, so their
coefficients are large and of opposite sign, and a prior that is weak for either shrinks the pair.
"""

from typing import NamedTuple

import numpy as np

from svymix.errors import InputError, first_few

_SLOPE_SD, _INTERCEPT_SD = 2.5, 10.0  # of the default priors, on the standardised scale
_COLLINEAR = 0.25  # an eigenvalue of the correlations: below it, a standard error more than doubles


class Standardised(NamedTuple):
    """The user's coefficients are ``origin + transform @ theta``."""

    origin: np.ndarray
    transform: np.ndarray
    precision: np.ndarray  # of theta's prior, by default
    directions: np.ndarray  # column j moves theta as centred predictor j's coefficient alone does


def _spread(centred: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns' weighted root mean squares, and the square root of their correlation matrix.

    The symmetric root leaves each decorrelated column as close as can be to its original.
    """
    upper = np.asarray(np.linalg.qr((centred * np.sqrt(shares)).T, mode="r"))  # keeps the digits
    sds = np.linalg.norm(upper, axis=0)
    _, lengths, axes = np.linalg.svd(upper / np.where(sds > 0, sds, 1), full_matrices=False)
    return sds, axes.T * lengths @ axes


def _prior_precision(root: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Independent priors with these SDs on the scaled predictors' coefficients, in terms of theta.

    A combination of predictors that barely varies needs a large coefficient to matter at all, so
    the prior widens along it, as if it varied no less than ``_COLLINEAR`` allows.
    """
    lengths, axes = np.linalg.eigh(root)
    return axes / np.maximum(lengths**2, _COLLINEAR) @ axes.T / np.outer(sds, sds)


def _constant_combination(names: list[str], x: np.ndarray) -> np.ndarray | None:
    """Refuse collinear columns; and find the coefficients, if any, that give a column of ones."""
    count, size = x.shape
    if count == 0 or count > size:
        raise InputError(
            f"The formula has {count} coefficients for {size} rows. It needs at least one, such "
            "as the intercept, and no more than there are rows."
        )
    lengths = np.sqrt(np.einsum("ij,ij->i", x, x))
    upper = np.asarray(np.linalg.qr(np.vstack([x, np.ones(size)]).T, mode="r"))
    for j in range(count):
        if abs(upper[j, j]) <= 1e-9 * lengths[j]:
            parts = np.linalg.solve(upper[:j, :j], upper[:j, j]) * lengths[:j]
            partners = [names[i] for i in np.flatnonzero(np.abs(parts) > 1e-6 * lengths[j])]
            cause = f"is collinear with {first_few(partners)}" if partners else "is 0 in every row"
            raise InputError(
                f"The predictor '{names[j]}' {cause}, so its coefficient cannot be estimated. "
                "Remove one of the terms, or merge sparse categories."
            )
    if count < size and abs(upper[count, count]) > 1e-9 * np.sqrt(size):
        return None
    combination = np.linalg.solve(upper[:count, :count], upper[:count, count])
    return np.where(np.abs(combination) * lengths > 1e-6 * np.sqrt(size), combination, 0.0)


def standardise_coefficients(
    names: list[str], x: np.ndarray, weights: np.ndarray, centre: float, unit: float
) -> Standardised:
    """``centre`` and ``unit`` are the linear predictor's rough location and scale."""
    ones, shares = _constant_combination(names, x), weights / weights.sum()
    if ones is None:  # through the origin, the slopes must carry the response's level
        sds, root = _spread(x, shares)
        precision = _prior_precision(root, np.full(len(x), _SLOPE_SD * (1 + abs(centre) / unit)))
        return Standardised(np.zeros(len(x)), unit * np.linalg.inv(root * sds), precision, root)
    intercept, means = np.flatnonzero(ones)[0], x @ shares
    slopes = np.arange(len(x)) != intercept
    sds, root = np.ones(len(x)), np.eye(len(x))
    if slopes.any():
        sds[slopes], root[np.ix_(slopes, slopes)] = _spread(x[slopes] - means[slopes, None], shares)
    centring = np.eye(len(x)) - np.outer(ones, means)
    centring[:, intercept] = ones
    transform = unit * centring @ np.linalg.inv(root * sds)
    precision = _prior_precision(root, np.where(slopes, _SLOPE_SD, _INTERCEPT_SD))
    return Standardised(centre * ones, transform, precision, root)


def standardise_effects(
    names: list[str],
    blocks: list[int],
    z: np.ndarray,
    weights: np.ndarray,
    unit: float,
    centre: bool,
) -> np.ndarray:
    """The transform from standardised effects. Without ``centre`` they are only scaled.

    Centring or decorrelating leaves the model unchanged only among effects that correlate.
    """
    shares = weights / weights.sum()
    sizes = np.sqrt(z**2 @ shares)
    transform = np.zeros((len(z), len(z)))
    for block in dict.fromkeys(blocks) if centre else range(len(z)):
        own = [i for i in range(len(z)) if blocks[i] == block] if centre else [block]
        own.sort(key=lambda i: names[i] != "1")
        # Gram-Schmidt: each column less what those before it explain, the intercept first.
        upper = np.asarray(np.linalg.qr((z[own] * np.sqrt(shares)).T, mode="r"))
        for place, i in enumerate(own):
            if place >= len(upper) or abs(upper[place, place]) <= 1e-9 * sizes[i]:
                raise InputError(
                    f"'{names[i]}' does not vary, or repeats the group's other effects. "
                    "Remove its random slope."
                )
        transform[np.ix_(own, own)] = np.linalg.inv(upper * np.sign(np.diag(upper))[:, None])
    return unit * transform
