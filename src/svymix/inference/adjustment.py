"""Where a standard error comes from: the design's covariance of theta.

The pseudo-posterior's own spread does not know how the sample was drawn (book/intervals.md). So
we ask how far each PSU or replicate moves the estimate, and add up the squares of those moves:

                          effects integrated out          otherwise, from the NUTS draws
    strata and PSUs       ``sandwich.py``                 ``joint_influence.py``
    replicate weights     ``refitting.py``                ``joint_influence.py``

The prior's share of the uncertainty is added here, which matters only where the data say little.
``rescaling.py`` then stretches the draws to that covariance. The ``sd`` of a summary is the SD of
the stretched draws in the user's units, which ``results/assembling.py`` takes.

The comparators' ``bse`` comes from ``comparators/standard_errors.py``.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from svymix.inference.mode import prior_information
from svymix.inference.posterior import Posterior
from svymix.inference.refitting import refitted_covariance
from svymix.inference.sandwich import check_jackknife_size, sandwich_covariance
from svymix.integration.marginal import can_integrate
from svymix.model.estimators import Objective
from svymix.model.priors import Prior

VARIANCES = ["jackknife", "sandwich"]
Method = Literal["jackknife", "sandwich", "replicates"]


@dataclass(frozen=True)
class Adjustment:
    """What the design says of theta's uncertainty."""

    covariance: np.ndarray  # (parameters, parameters) V
    degrees_of_freedom: int
    method: Method


def choose_method(objective: Objective, variance: str) -> Method:
    """The nearest to the ``variance`` asked for that the design and the model allow.

    Call it before drawing, so that a refusal wastes none of the user's time.
    """
    if objective.units.replicates:
        return "replicates"
    if variance == "sandwich" or not can_integrate(objective.problem):
        return "sandwich"
    check_jackknife_size(objective)
    return "jackknife"


def adjust_for_design(
    objective: Objective, prior: Prior, posterior: Posterior, method: Method, progress: bool
) -> Adjustment:
    if posterior.mode is None:
        from svymix.inference.joint_influence import joint_covariance  # it loads JAX

        covariance = joint_covariance(objective, posterior)
    elif method == "replicates":
        covariance = refitted_covariance(objective, posterior.mode, prior, progress)
    else:
        covariance = sandwich_covariance(objective, posterior.mode, method == "jackknife")
    freedom = min(units.degrees_of_freedom for units in objective.all_units)
    return Adjustment(covariance + _share_of_prior(prior, posterior), int(freedom), method)


def _share_of_prior(prior: Prior, posterior: Posterior) -> np.ndarray:
    """``eq-computation-prior-share`` in book/computation.md. No PSU moves a parameter of which the
    data say nothing, and without this its interval would shrink to a point."""
    mode = posterior.mode
    inverse_information = np.linalg.inv(mode.information) if mode else posterior.covariance
    return inverse_information @ prior_information(prior, posterior.mean) @ inverse_information
