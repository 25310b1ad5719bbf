"""The vector ``theta`` that the engines move in, and its meaning.

It is unconstrained and of order 1: coefficients of standardised predictors; then for each factor
the log SDs of its effects and their transformed partial correlations; then the log scale.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from svymix.model.arrays import Array, namespace
from svymix.model.families import Family

_LIMIT = 18.0  # of a log SD: far past any posterior, and short of overflow


@dataclass(frozen=True)
class Covariance:
    """The covariance matrix of one factor's effects."""

    factor: str
    effects: list[str]
    blocks: list[int]  # effects correlate when they have the same number here
    transform: np.ndarray  # from standardised effects to the user's
    start: int  # its first position in theta

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        every = combinations(range(len(self.effects)), 2)
        return [(i, j) for i, j in every if self.blocks[i] == self.blocks[j]]

    @property
    def positions(self) -> range:
        return range(self.start, self.start + len(self.effects) + len(self.pairs))

    @property
    def names(self) -> list[str]:
        variances = [f"var({effect}|{self.factor})" for effect in self.effects]
        both = [f"{self.effects[i]},{self.effects[j]}" for i, j in self.pairs]
        return variances + [f"cov({pair}|{self.factor})" for pair in both]

    def cholesky(self, theta: Array) -> Array:
        """The standardised effects' Cholesky factor, in the last two axes."""
        xp, size = namespace(theta), len(self.effects)
        own = xp.clip(theta[..., self.start : self.positions.stop], -_LIMIT, _LIMIT)
        rows = []
        for j in range(size):
            remaining = xp.exp(own[..., j])
            row = [0 * remaining] * size
            for position, (i, second) in enumerate(self.pairs, size):
                if second == j:
                    row[i] = remaining * xp.tanh(own[..., position])
                    remaining = remaining / xp.cosh(own[..., position])
            row[j] = remaining
            rows.append(xp.stack(row, axis=-1))
        return xp.stack(rows, axis=-2)

    def normal(self, thetas: Array) -> tuple[Array, Array]:
        """P and c such that log N(u | 0, covariance) = c - u'Pu / 2, for each theta.

        Their shapes, (effects, effects, thetas, 1) and (thetas, 1), broadcast over groups.
        """
        xp = namespace(thetas)
        if len(self.effects) == 1:
            log_sd = xp.clip(thetas[:, self.start, None], -_LIMIT, _LIMIT)
            return xp.exp(-2 * log_sd)[None, None], -log_sd - 0.5 * np.log(2 * np.pi)
        lower = self.cholesky(thetas)
        inverse = xp.linalg.inv(lower)
        log_sds = xp.log(xp.diagonal(lower, axis1=1, axis2=2))
        constant = -(log_sds + 0.5 * np.log(2 * np.pi)).sum(axis=1, keepdims=True)
        return xp.einsum("dki,dkj->ijd", inverse, inverse)[..., None], constant

    def normal_slopes(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of P and c in the factor's parameters, on an axis before thetas."""
        step, size = 1e-5, len(self.effects)
        moves = step * np.eye(thetas.shape[1])[self.positions, None]
        precision, constant = self.normal(np.concatenate([*(thetas + moves), *(thetas - moves)]))
        precision = precision.reshape(size, size, 2, len(moves), -1) / (2 * step)
        constant = constant.reshape(2, len(moves), -1, 1) / (2 * step)
        return precision[:, :, 0] - precision[:, :, 1], constant[0] - constant[1]

    def natural(self, thetas: np.ndarray) -> np.ndarray:
        lower = self.transform @ self.cholesky(thetas)
        first, second = np.transpose([(i, i) for i in range(len(self.effects))] + self.pairs)
        return (lower[:, first] * lower[:, second]).sum(axis=-1)


@dataclass(frozen=True)
class Parameters:
    """The layout of theta, and the way back to the user's units."""

    coefficients: list[str]
    origin: np.ndarray  # the user's coefficients are origin + transform @ theta
    transform: np.ndarray
    precision: np.ndarray  # of the standardised coefficients' default prior
    directions: np.ndarray  # see ``Standardised``
    covariances: list[Covariance]
    family: Family
    unit: float  # the response's SD if Gaussian, otherwise 1

    @cached_property
    def names(self) -> list[str]:
        variances = [name for covariance in self.covariances for name in covariance.names]
        return [*self.coefficients, *variances, *filter(None, [self.family.scale_name])]

    @cached_property
    def log_sds(self) -> list[int]:
        """The positions in theta that are logarithms of an SD or of the scale."""
        sds = [i for one in self.covariances for i in one.positions[: len(one.effects)]]
        return sds + [len(self.names) - 1] * bool(self.family.scale_name)

    def scale(self, theta: Array) -> Array:
        """The family's scale, with a last axis of length 1 that broadcasts over rows."""
        xp = namespace(theta)
        if not self.family.scale_name:
            return 1.0
        # A negative binomial with a smaller scale is a Poisson, and loses digits.
        floor = -7.0 if self.family.scale_power < 0 else -_LIMIT
        return self.unit * xp.exp(xp.clip(theta[..., -1:], floor, _LIMIT))

    def beta(self, theta: Array) -> Array:
        return self.origin + theta[..., : len(self.coefficients)] @ self.transform.T

    def moved_by(self, change: np.ndarray) -> list[str]:
        """The coefficients that take a real part in a change of the standardised ones."""
        sizes = np.abs(np.linalg.solve(self.directions, change))
        moved = sizes > 0.3 * sizes.max()
        return [name for name, yes in zip(self.coefficients, moved, strict=True) if yes]

    def natural(self, thetas: np.ndarray) -> np.ndarray:
        """The parameters as the summary names them, one row per theta."""
        parts = [self.beta(thetas), *(one.natural(thetas) for one in self.covariances)]
        if self.family.scale_name:
            parts.append(self.scale(thetas) ** self.family.scale_power)
        return np.hstack(parts)
