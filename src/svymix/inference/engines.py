"""Where the draws come from: the collapsed engine wherever it serves, and NUTS otherwise.

collapsed   ``collapsing.py`` integrates the effects out, and ``importance.py`` draws theta
nuts        ``nuts.py`` samples the NumPyro model of ``model/joint.py``, effects and all

If importance sampling fails, the collapsed engine ends with NUTS on the collapsed density. That is
far slower, and the fit's diagnostics then say "collapsed, then nuts". A weight on a log integral
has no place in the NumPyro model, so for those estimators NUTS always takes the collapsed density.
"""

from dataclasses import replace

import numpy as np

from svymix.errors import InputError
from svymix.inference.collapsing import Collapsed, collapse
from svymix.inference.importance import sample_collapsed
from svymix.inference.posterior import QUADRATURE_LIMIT, Posterior
from svymix.model.estimators import Objective
from svymix.model.priors import Prior
from svymix.model.problem import INTEGRABLE, Problem

ENGINES = ["auto", "collapsed", "nuts"]
USUAL_DRAWS = 2000  # if they were independent, a mean's Monte Carlo error would be 2% of an SD
_USUAL_ESS = 1000  # what the default number of importance draws must be worth
# With a table of integrals and this few rows, more draws take less time than preparing the fit.
_CHEAP_DRAWS, _CHEAP_ROWS = 8000, 20_000


def draw_posterior(
    objective: Objective,
    prior: Prior,
    *,
    engine: str,
    draws: int | None,
    seed: np.random.SeedSequence,
    progress: bool,
) -> Posterior:
    """Draw from the pseudo-posterior. Wherever the effects can be integrated out, the result has
    the collapsed density's ``mode``, whichever engine drew: the design adjustment starts there."""
    problem, has_joint_model = objective.problem, not objective.estimator.on_integrals
    can_collapse = problem.can_integrate and not prior.paper
    if prior.paper and not has_joint_model:
        raise InputError(
            f"The paper's priors do not serve {objective.estimator.name} weighting. Leave them "
            "out, or use weighting='double'."
        )
    if engine == "collapsed" and not can_collapse:
        raise InputError(
            f"The collapsed engine serves {INTEGRABLE}. It does not take the paper's priors. Use "
            "engine='nuts' or 'auto'."
        )
    collapsed = collapse(problem, prior) if problem.can_integrate else None
    if collapsed and engine == "auto" and has_joint_model and len(problem.levels) > 1:
        # Nested levels share a limit on their nodes, so they can run out where NUTS would not.
        can_collapse &= (collapsed.quadrature_error or 0) <= QUADRATURE_LIMIT
    if collapsed and can_collapse and (engine != "nuts" or not has_joint_model):
        by_nuts, least_ess = engine == "nuts", 0 if draws else _USUAL_ESS
        draws = draws or (USUAL_DRAWS if by_nuts else _default_draws(problem, collapsed))
        grouped = objective.grouped if objective.pairs else None
        posterior = sample_collapsed(
            collapsed, prior, draws, seed, progress, by_nuts, grouped, least_ess
        )
    else:
        from svymix.inference.nuts import sample_joint  # JAX takes a second to load

        draws = draws or USUAL_DRAWS
        posterior = sample_joint(problem, prior, draws, seed, progress)
    return replace(posterior, requested=draws, mode=collapsed.mode if collapsed else None)


def _default_draws(problem: Problem, collapsed: Collapsed) -> int:
    is_cheap = collapsed.marginal.tabulates and len(problem.y) <= _CHEAP_ROWS
    return _CHEAP_DRAWS if is_cheap else USUAL_DRAWS
