"""Stretch draws until they have the design's covariance, after Williams and Savitsky (2021).

See ``eq-intervals-rescale`` in book/intervals.md. Draws are (draws, parameters).
"""

import numpy as np
from scipy import special

from svymix.inference.posterior import Posterior

# The variance of a log SD at which its upper tail stretches on the scale of the SD, halfway
# between the logarithm and the variance. A judgement: a lower one shortens more upper limits.
_HALFWAY_VARIANCE = 0.5
_LEAST_POWER = 1e-9  # stands for the logarithm, and avoids dividing by zero


class Rescaling:
    """The pseudo-posterior's draws of theta, moved to a target covariance."""

    def __init__(self, posterior: Posterior, target: np.ndarray, log_sds: list[int]):
        self.mean, self.log_sds, covariance = posterior.mean, log_sds, posterior.covariance
        self.deviations = rescale(posterior.thetas - self.mean, covariance, target)
        self.sds_before, self.sds_after = np.sqrt(np.diag(covariance)), np.sqrt(np.diag(target))

    def thetas(self, picks: np.ndarray | slice = slice(None), stretch: float = 1) -> np.ndarray:
        """The adjusted draws at these positions. ``stretch`` is the equation's factor c."""
        deviations, sds_after = stretch * self.deviations[picks], stretch * self.sds_after
        for i in self.log_sds:
            if sds_after[i] / self.sds_before[i] > 1:
                upper = deviations[:, i] > 0
                tail = deviations[upper, i]
                deviations[upper, i] = _box_cox_tail(tail, self.sds_before[i], sds_after[i])
        return self.mean + deviations


def rescale(centred: np.ndarray, covariance: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Give centred draws the target covariance, moving them as little as possible.

    The matrix A is that of ``eq-computation-stretch`` in book/computation.md.
    """
    lower = np.linalg.cholesky(covariance)
    whitener = np.linalg.inv(lower)
    design_effects, directions = np.linalg.eigh(whitener @ target @ whitener.T)
    root = directions * np.sqrt(np.maximum(design_effects, 0)) @ directions.T
    return centred @ (lower @ root @ whitener).T


def _box_cox_tail(deviations: np.ndarray, sd_before: float, sd_after: float) -> np.ndarray:
    """Keep the widened draws of a barely known variance from exploding.

    Stretching a log SD raises the variance to a power. That is right for a well-known variance,
    but near zero its upper tail should stretch in proportion. A Box-Cox scale passes smoothly
    from one to the other. See ``eq-computation-upper-tail`` in book/computation.md.
    """
    ratio = sd_after / sd_before
    power = 2 * sd_after**2 / (sd_after**2 + _HALFWAY_VARIANCE) + _LEAST_POWER
    return np.log1p(ratio * np.expm1(power * deviations / ratio)) / power


def t_stretch(degrees_of_freedom: int) -> float:
    """How much wider a 95% interval is for having estimated its variance from few PSUs."""
    return float(special.stdtrit(degrees_of_freedom, 0.975) / special.ndtri(0.975))
