"""Make a ``Fit``: adjust the draws, put them in the user's units, and summarise them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from svymix.inference.adjustment import Adjustment
from svymix.inference.posterior import Posterior
from svymix.inference.rescaling import Rescaling, t_stretch
from svymix.model.estimators import Objective
from svymix.results.fit import Fit
from svymix.results.prediction import FactorDraws, Predictor

# With many groups, fewer draws of their effects are kept: 16 MB of them, but never so few that
# under five lie beyond each end of an interval.
_EFFECT_ELEMENTS, _MIN_EFFECT_DRAWS = 2_000_000, 200


def assemble(
    objective: Objective,
    posterior: Posterior,
    adjustment: Adjustment,
    about: dict[str, str],
    warnings: Sequence[str],
    seed: np.random.SeedSequence,
) -> Fit:
    sample, problem = objective.sample, objective.problem
    parameters, weights = problem.parameters, posterior.weights
    rescaling = Rescaling(posterior, adjustment.covariance, parameters.log_sds)

    # Moments use every weighted draw. The adjusted SD is the standard error that users report.
    plain, adjusted = parameters.natural(posterior.thetas), parameters.natural(rescaling.thetas())
    moments = [weights @ plain, _sd(plain, weights), _sd(adjusted, weights), posterior.ess]

    # Intervals use equally weighted draws, stretched further to allow for few PSUs.
    picks = posterior.resample(np.random.default_rng(seed))
    stretched = rescaling.thetas(picks, t_stretch(adjustment.degrees_of_freedom))

    draw_effects = _effects_drawer(objective, posterior, picks)
    return Fit(
        diagnostics=replace(posterior.diagnostics, warnings=tuple(warnings)),
        degrees_of_freedom=adjustment.degrees_of_freedom,
        weights=pd.Series(problem.row_weights, sample.rows, name="weight").sort_index(),
        group_weights={
            factor.groups.name: pd.Series(level.effect_weights, factor.labels, name="group_weight")
            for factor, level in zip(sample.factors, problem.levels, strict=True)
        },
        _about=about,
        _names=parameters.names,
        _moments=np.column_stack(moments),
        _draws=np.stack([plain[picks], parameters.natural(stretched)]),
        _chains=posterior.chains,
        _predictor=Predictor(
            about["Formula"], problem.family.name, objective.model.coding, draw_effects
        ),
    )


def _sd(draws: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.sqrt(weights @ (draws - weights @ draws) ** 2)


def _effects_drawer(
    objective: Objective, posterior: Posterior, picks: np.ndarray
) -> Callable[[], list[FactorDraws]]:
    """A function that draws the effects when they are first wanted. It outlives the fit's call,
    so it keeps no hold on the user's table."""
    levels, draw = objective.problem.levels, posterior.effects
    labels = [factor.labels for factor in objective.sample.factors]
    elements = sum(level.rows.count * len(level.z) for level in levels)
    kept = picks[: max(_MIN_EFFECT_DRAWS, _EFFECT_ELEMENTS // max(elements, 1))]

    def draw_effects() -> list[FactorDraws]:
        factors = []
        for level, names, standardised in zip(levels, labels, draw(kept), strict=True):
            covariance = level.covariance
            values = np.tensordot(covariance.transform, standardised, 1)
            factors.append(
                FactorDraws(covariance.factor, covariance.effects, names.tolist(), values)
            )
        return factors

    return draw_effects
