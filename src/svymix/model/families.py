"""The response distributions, each as a function of the linear predictor ``eta``.

``scale`` is a family's one extra parameter: the residual SD of the Gaussian, and one over the
square root of the negative binomial's dispersion. ``trials`` is 1 outside the binomial.

To add a family, write a ``Family`` below and list it in ``FAMILIES``. Both engines, the
comparators, predictions and the command then offer it. Its ``kernel``, ``constant``, ``slope`` and
``curvature`` serve NumPy and JAX alike, so use arithmetic and this file's helpers only. The
curvature must be positive. Add the SciPy density that it should match to
tests/integration/test_integrals.py, which checks its derivatives and integrals, and name it in the
docstring of ``fit``. If its response has a range of its own, refuse the rest in ``response.py``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from svymix.model.arrays import Array, log_gamma, namespace, softplus

RowFunction = Callable[[Array, Array, Array, Array], Array]  # of y, trials, eta and scale


@dataclass(frozen=True)
class Family:
    """A log density, split so that quadrature repeats only the part that involves eta."""

    name: str
    link: Callable[[Array], Array]
    inverse_link: Callable[[Array], Array]
    counts: bool  # whether the response must be a whole number, 0 or more
    kernel: RowFunction  # the terms of the log density that involve eta
    constant: Callable[[Array, Array, Array], Array]  # the others, of y, trials and scale
    slope: RowFunction  # first derivative in eta
    curvature: RowFunction  # minus the second derivative in eta
    scale_slope: RowFunction | None = None  # derivative in log(scale)
    scale_name: str | None = None  # of the reported parameter, if the family has a scale
    scale_power: int = 2  # the reported parameter is scale ** scale_power
    # Whether y and trials enter linearly wherever a parameter does, so that rows can be averaged.
    linear_in_response: bool = False

    def log_density(self, y: Array, trials: Array, eta: Array, scale: Array) -> Array:
        return self.kernel(y, trials, eta, scale) + self.constant(y, trials, scale)


def _exp(x: Array) -> Array:
    return namespace(x).exp(x)


def _log(x: Array) -> Array:
    return namespace(x).log(x)


def _expit(x: Array) -> Array:
    return special.expit(x) if namespace(x) is np else _exp(-softplus(-x))


def _bernoulli_variance(logit: Array) -> Array:
    odds = _exp(-abs(logit))
    return odds / (1 + odds) ** 2


def _negative_binomial_scale_slope(y: Array, _: Array, eta: Array, scale: Array) -> Array:
    size, logit = scale**-2, eta + 2 * np.log(scale)
    gammas = special.digamma(y + size) - special.digamma(size)
    return 2 * (y - (y + size) * _expit(logit) - size * (gammas - softplus(logit)))


POISSON = Family(
    "poisson",
    link=np.log,
    inverse_link=np.exp,
    counts=True,
    kernel=lambda y, n, eta, s: y * eta - _exp(eta),
    constant=lambda y, n, s: -log_gamma(y + 1),
    slope=lambda y, n, eta, s: y - _exp(eta),
    curvature=lambda y, n, eta, s: _exp(eta),
    linear_in_response=True,
)
NEGATIVE_BINOMIAL = Family(  # variance = mean + mean**2 / dispersion, with dispersion = s**-2
    "negative_binomial",
    link=np.log,
    inverse_link=np.exp,
    counts=True,
    kernel=lambda y, n, eta, s: y * eta - (y + s**-2) * softplus(eta + 2 * _log(s)),
    constant=lambda y, n, s: (
        log_gamma(y + s**-2) - log_gamma(s**-2) - log_gamma(y + 1) + 2 * y * _log(s)
    ),
    slope=lambda y, n, eta, s: y - (y + s**-2) * _expit(eta + 2 * _log(s)),
    curvature=lambda y, n, eta, s: (y + s**-2) * _bernoulli_variance(eta + 2 * _log(s)),
    scale_slope=_negative_binomial_scale_slope,
    scale_name="dispersion",
    scale_power=-2,
)
BINOMIAL = Family(
    "binomial",
    link=special.logit,
    inverse_link=special.expit,
    counts=True,
    kernel=lambda y, n, eta, s: y * eta - n * softplus(eta),
    constant=lambda y, n, s: log_gamma(n + 1) - log_gamma(y + 1) - log_gamma(n - y + 1),
    slope=lambda y, n, eta, s: y - n * _expit(eta),
    curvature=lambda y, n, eta, s: n * _bernoulli_variance(eta),
    linear_in_response=True,
)
GAUSSIAN = Family(
    "gaussian",
    link=np.asarray,
    inverse_link=np.asarray,
    counts=False,
    kernel=lambda y, n, eta, s: -0.5 / s**2 * (y - eta) ** 2,
    constant=lambda y, n, s: -_log(s) - 0.5 * np.log(2 * np.pi),
    slope=lambda y, n, eta, s: (y - eta) / s**2,
    curvature=lambda y, n, eta, s: np.ones(eta.shape) / s**2,
    scale_slope=lambda y, n, eta, s: ((y - eta) / s) ** 2 - 1,
    scale_name="var(residual)",
)
FAMILIES = {family.name: family for family in (POISSON, NEGATIVE_BINOMIAL, BINOMIAL, GAUSSIAN)}
