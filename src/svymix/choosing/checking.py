"""The default's check: would the recommended estimator give another answer?"""

import numpy as np

from svymix.choosing.peaks import peak
from svymix.choosing.recommendation import NO_GOOD_CHOICE
from svymix.choosing.rule import choose
from svymix.choosing.thresholds import NOTABLE_GAP
from svymix.errors import InputError, first_few, unheard_warnings, warn
from svymix.inference.mode import Mode
from svymix.model.estimators import Objective
from svymix.model.priors import Prior

NOT_RECOMMENDED = "Double weighting may be biased here."


def warn_if_not_recommended(
    objective: Objective, prior: Prior, mode: Mode, standard_errors: np.ndarray
) -> None:
    """Compare the two peaks. No draw is made, and equal weights need no second peak."""
    model, parameters = objective.model, objective.problem.parameters
    of_rows, of_groups = objective.scaled_weights
    if not of_groups or all(np.ptp(weights) == 0 for weights in [of_rows, *of_groups]):
        return
    try:
        with unheard_warnings():
            best = choose(model, prior, near=mode)
            if best.estimator.name == objective.estimator.name:
                return
            other = peak(best.estimator.weigh(model).problem, prior, best.pilot or mode)
    except InputError:  # "auto" would refuse this design, so it is no remedy
        return
    ours, theirs = parameters.natural(np.stack([mode.theta, other.theta]))
    gaps = np.abs(theirs - ours) / standard_errors
    largest = np.argsort(-gaps)[: (gaps > NOTABLE_GAP).sum()]
    if apart := [f"{parameters.names[i]} by {gaps[i]:.1f}" for i in largest]:
        warn(
            f"{NOT_RECOMMENDED} This design calls for {best.estimator.name} "
            f"weighting, which would move {first_few(apart)} of this fit's standard errors. "
            f"Use weighting='auto'{', without the priors of the paper' if prior.paper else ''}."
        )
    elif best.doubt and best.doubt.startswith(NO_GOOD_CHOICE):  # they agree, and both are biased
        warn(f"{NOT_RECOMMENDED} {best.doubt}")
