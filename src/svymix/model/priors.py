"""The prior on theta: scaled to the data by default, and replaceable by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from svymix.errors import InputError
from svymix.model.arrays import Array, double_precision, namespace, softplus
from svymix.model.parameters import Parameters

Priors = Mapping[str, Any] | str | None


class Prior:
    """The log density of theta up to a constant, Jacobians included.

    By default standardised coefficients are normal, SDs half-t(3, 0, 1) and correlations LKJ(2).
    Under ``"paper"`` the NumPyro model adds the coefficients' hierarchical prior itself.
    """

    def __init__(self, parameters: Parameters, priors: Priors):
        if not isinstance(priors, Mapping) and priors not in (None, "default", "paper"):
            raise InputError(
                f"priors={priors!r} is unknown. Choose 'default' or 'paper', or give a dict from "
                "parameter names to NumPyro distributions."
            )
        self.parameters, self.paper = parameters, priors == "paper"
        count = len(parameters.coefficients)
        # Each name that can take a prior: its place in theta, and the power of the SD it is.
        self.known = {name: (i, 0) for i, name in enumerate(parameters.coefficients)}
        for i in parameters.log_sds:
            name = parameters.names[i]
            self.known[name] = (i, -2 if name == "dispersion" else 2)
            self.known.setdefault(name.replace("var(", "sd(", 1), (i, 1))
        self.named = dict(priors) if isinstance(priors, Mapping) else {}
        for name, distribution in self.named.items():
            self._check(name, distribution)
        replaced = [self.known[name][0] for name in self.named]
        if len(set(replaced)) < len(replaced):
            raise InputError("priors names both the sd and the var of one effect. Keep one.")
        self.precision = _default_precision(parameters, [i for i in replaced if i < count])
        self.precision *= not self.paper
        self.half_t = np.array([i for i in parameters.log_sds if i not in replaced], dtype=int)
        self.sd_units = {len(parameters.names) - 1: parameters.unit}
        for one in parameters.covariances:
            self.sd_units |= dict(zip(one.positions, np.diag(one.transform), strict=False))

    def _check(self, name: str, distribution: Any) -> None:
        from numpyro.distributions import Distribution, constraints

        if name not in self.known:
            raise InputError(f"priors cannot name '{name}'. Choose from {', '.join(self.known)}.")
        if not isinstance(distribution, Distribution) or distribution.shape():
            raise InputError(
                f"The prior for '{name}' must be one NumPyro distribution of a number."
            )
        whole = distribution.support == constraints.real
        lowest = getattr(distribution.support, "lower_bound", None)
        positive = lowest == 0 and not hasattr(distribution.support, "upper_bound")
        if distribution.is_discrete or not (whole or (positive and self.known[name][1])):
            raise InputError(
                f"The prior for '{name}' rules out some of its values. Use an unbounded one, such "
                "as Normal for a coefficient or HalfNormal for an SD."
            )

    def log_density(self, theta: Array) -> Array:
        xp, parameters = namespace(theta), self.parameters
        coefficients = theta[..., : len(self.precision)]
        total = -0.5 * (coefficients @ self.precision * coefficients).sum(axis=-1)
        log_sds = theta[..., self.half_t]
        if self.paper:  # its scale is 1 in the user's units
            log_sds = log_sds + np.log([self.sd_units[i] for i in self.half_t])
        total += (log_sds - 2 * softplus(2 * log_sds - np.log(3))).sum(axis=-1)
        for one in parameters.covariances:
            for position, (i, _) in zip(one.positions[len(one.effects) :], one.pairs, strict=True):
                # LKJ(2) makes the partial correlations independent Beta variables.
                shape = 2 + (one.blocks[i:].count(one.blocks[i]) - 2) / 2
                log_cosh = softplus(2 * theta[..., position]) - theta[..., position]
                total -= 2 * shape * log_cosh
        for name, distribution in self.named.items():
            i, power = self.known[name]
            if power:
                log_value = xp.clip(power * (theta[..., i] + np.log(self.sd_units[i])), -200, 200)
                total += _log_prob(distribution, xp.exp(log_value)) + log_value
            else:
                total += _log_prob(distribution, parameters.beta(theta)[..., i])
        return total


def _default_precision(parameters: Parameters, replaced: list[int]) -> np.ndarray:
    """The coefficients' default prior, with those that have their own integrated out of it."""
    precision, free = parameters.precision, parameters.directions[:, replaced]
    pull = precision @ free
    return precision - pull @ np.linalg.solve(free.T @ pull, pull.T)


def _log_prob(distribution: Any, value: Array) -> Array:
    import jax

    with double_precision():
        return namespace(value).asarray(distribution.log_prob(jax.numpy.asarray(value)))
