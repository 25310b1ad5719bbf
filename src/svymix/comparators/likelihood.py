"""Maximise a weighted sum of log integrals, with design-based standard errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize
from statsmodels.base.model import GenericLikelihoodModel

from svymix.comparators.results import Description, PseudoLikelihoodResults
from svymix.errors import InputError, first_few, warn
from svymix.formula.layout import Layout
from svymix.inference.blind_spots import warn_of_blind_spots
from svymix.inference.refitting import climb_from, refit_deviations
from svymix.integration.marginal import Derivatives, Marginal, around, differences, node_counts
from svymix.model.building import Sample
from svymix.model.families import GAUSSIAN
from svymix.model.problem import Problem
from svymix.survey.replicate_weights import Replicate, ReplicateWeights
from svymix.survey.variance import SamplingUnits

_EDGE = 5  # of a log SD or a transformed correlation: the SD is under 1% of its scale
_STILL_MOVING = 0.1  # in the linear predictor, at a step from the peak; separation gives about 1
_RUNAWAY = 10  # a replicate that moves a logit or a log rate so far has separated the outcomes


@dataclass(frozen=True)
class Uncertainty:
    """How an objective depends on the sample."""

    sample: Sample
    units: SamplingUnits
    totals: Callable[[np.ndarray], np.ndarray]  # from the integrals' scores to the PSUs'
    under: Callable[[Replicate], tuple[Problem, np.ndarray]]  # its integrals, and their weights


def sampling_units(sample: Sample) -> SamplingUnits:
    """Check that the comparators serve the model, and find its PSUs."""
    levels = sample.problem.levels
    if len(levels) > 1 or sum(len(level.z) for level in levels) > 2:
        raise InputError("The comparators serve one factor with up to two effects. Use svymix.fit.")
    return sample.sampling_units()[0]


class PseudoLikelihood(GenericLikelihoodModel):
    """A weighted sum of log integrals, as a function of theta."""

    def __init__(self, marginal: Marginal):
        self.marginal = marginal
        self._latest: tuple[bytes, Derivatives] | None = None
        super().__init__(marginal.problem.y)

    def derivatives(self, theta: np.ndarray) -> Derivatives:
        if self._latest is None or self._latest[0] != theta.tobytes():
            self._latest = theta.tobytes(), self.marginal.derivatives(theta)
        return self._latest[1]

    def loglike(self, params: np.ndarray) -> float:
        return float(np.nan_to_num(self.derivatives(params).value, nan=-np.inf, neginf=-np.inf))

    def score(self, params: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self.derivatives(params).score)

    def hessian(self, params: np.ndarray) -> np.ndarray:
        return np.nan_to_num(-self.derivatives(params).information)

    def score_obs(self, params: np.ndarray) -> np.ndarray:
        """The score of each integral."""
        return self.marginal.group_scores(params, curvature=False)[0]

    def maximise(self, start: np.ndarray) -> tuple[np.ndarray, dict[str, object]]:
        """Theta, and a report. The objective is per unit of weight, so one tolerance suits all."""
        problem = self.marginal.problem
        weight = problem.outermost.spread(self.marginal.multipliers) @ problem.weights
        found = optimize.minimize(
            lambda theta: -self.loglike(theta) / weight,
            start,
            jac=lambda theta: -self.score(theta) / weight,
            hess=lambda theta: -self.hessian(theta) / weight,
            method="trust-exact",
            options={"gtol": 1e-4, "maxiter": 100},
        )
        # The last digits gain less than the quadrature's error, so only the score can guide them.
        theta, steps = found.x, 0
        while steps < 20 and np.abs(self.score(theta)).max() > 1e-9 * weight:
            step = np.linalg.lstsq(-self.hessian(theta), self.score(theta), rcond=1e-12)[0]
            tried = theta + step / max(1, np.abs(step).max())
            if not np.linalg.norm(self.score(theta)) > np.linalg.norm(self.score(tried)):
                break
            theta, steps = tried, steps + 1
        gradient = float(np.abs(self.score(theta)).max() / weight)
        converged = bool(gradient < 1e-5 and np.isfinite(self.loglike(theta)))
        report = {"converged": converged, "iterations": found.nit + steps, "gradient": gradient}
        return theta, report | {"nodes": self.marginal.nodes}


def estimate(
    marginal: Marginal,
    uncertainty: Uncertainty,
    about: dict[str, str],
    adaptive: bool = True,
    separate_blocks: bool = False,
) -> PseudoLikelihoodResults:
    """Maximise, doubling the nodes until that no longer moves the answer."""
    problem, parameters = marginal.problem, marginal.problem.parameters
    model = PseudoLikelihood(marginal)
    theta, report = model.maximise(np.zeros(len(parameters.names)))
    for nodes in [n for n in node_counts(problem) if adaptive and n > marginal.nodes]:
        previous, height = theta, model.loglike(theta)
        model = PseudoLikelihood(Marginal(problem, nodes, marginal.multipliers))
        theta, report = model.maximise(theta)
        change = np.abs(parameters.natural(theta[None]) / parameters.natural(previous[None]) - 1)
        if (
            np.minimum(change, np.abs(theta - previous)).max() < 1e-3
            or abs(model.loglike(theta) / height - 1) < 1e-8
        ):
            break
    if not report["converged"]:
        warn(f"The optimiser did not converge ({report}). Do not rely on these estimates.")
    elif edge := _at_the_edge(model, theta):
        warn(
            f"At the edge of its range, or not identified: {', '.join(edge)}. Its standard error "
            "means little. Simplify the model, or use svymix.fit, whose priors keep it finite."
        )

    units = uncertainty.units
    warn_of_blind_spots(uncertainty.sample, units)
    if units.replicates:
        moves = _by_refitting(model, theta, uncertainty, units.replicates)
    else:
        information, count = model.derivatives(theta).information, len(problem.x)
        bread = np.linalg.pinv(information, hermitian=True)
        if separate_blocks:  # coefficients with the variances held; variances with them profiled
            bread[:count, :count] = np.linalg.pinv(information[:count, :count], hermitian=True)
            bread[:count, count:] = bread[count:, :count] = 0
        to_user = differences(parameters.natural(around(theta)))
        moves = units.deviations(uncertainty.totals(model.score_obs(theta))) @ bread @ to_user
    params = pd.Series(parameters.natural(theta[None])[0], parameters.names)
    sample = uncertainty.sample
    description = Description(
        about,
        problem.family.name,
        sample.coding,
        Layout.of(sample.formula, sample.coding),
        len(sample.rows),
        units.degrees_of_freedom,
    )
    order = np.argsort(sample.rows)
    fitted = pd.Series(sample.problem.fixed(theta)[order], sample.data.index[sample.rows[order]])
    return PseudoLikelihoodResults(
        model, params, moves.T @ moves, model.loglike(theta), report, description, fitted
    )


def _at_the_edge(model: PseudoLikelihood, theta: np.ndarray) -> list[str]:
    """The parameters whose best value is infinite, or on the boundary of their range."""
    problem = model.marginal.problem
    parameters, count, relative = problem.parameters, len(problem.x), theta.copy()
    if problem.family is GAUSSIAN:  # a variance is negligible only beside the residual's
        relative[parameters.log_sds] -= theta[-1]
    names = [parameters.names[i] for i in range(count, len(theta)) if abs(relative[i]) > _EDGE]
    # A large coefficient is no sign of trouble. One that Newton's method would still move is.
    _, score, information = model.derivatives(theta)
    step = np.linalg.lstsq(information[:count, :count], score[:count], rcond=1e-15)[0]
    if np.abs(step @ problem.x).max() > _STILL_MOVING * parameters.unit:
        return parameters.moved_by(step) + names
    return names


def _by_refitting(
    model: PseudoLikelihood,
    theta: np.ndarray,
    uncertainty: Uncertainty,
    replicates: ReplicateWeights,
) -> np.ndarray:
    """The deviations of the estimates, in the user's units, over the replicates."""
    full = model.marginal
    parameters, count = full.problem.parameters, len(full.problem.x)
    covariance = np.linalg.pinv(model.derivatives(theta).information, hermitian=True)
    # The likelihood is flat at a variance of zero, so a refit that began there would stay.
    stuck = bool((np.abs(theta[count:]) > _EDGE).any())
    start = np.append(theta[:count], np.clip(theta[count:], -2, 2)) if stuck else theta
    doubtful: dict[str, None] = {}

    def refit(replicate: Replicate) -> np.ndarray:
        problem, multipliers = uncertainty.under(replicate)
        marginal = type(full)(problem, full.nodes, multipliers)

        def value_and_score(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, score = marginal.value_and_score(point[None])
            return value[0], score[0]

        found = None if stuck else climb_from(value_and_score, theta, covariance)
        if found is None:
            found, report = PseudoLikelihood(marginal).maximise(start)
            doubtful.update({} if report["converged"] else dict.fromkeys(parameters.names))
        change = (found - theta)[:count]
        if np.abs(change @ problem.x).max() > _RUNAWAY * parameters.unit:
            doubtful.update(dict.fromkeys(parameters.moved_by(change)))
        return parameters.natural(found[None])[0]

    estimate = parameters.natural(theta[None])[0]
    moves = refit_deviations(uncertainty.sample, replicates, estimate, refit)
    if doubtful:
        warn(
            f"Some replicates give no finite estimate of {first_few(doubtful)}, so the standard "
            "errors there mean little. Merge rare categories, or use svymix.fit."
        )
    return moves
