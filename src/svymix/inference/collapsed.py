"""The collapsed engine: integrate the effects out, find the mode, and importance sample."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from arviz_stats.base import array_stats

from svymix.errors import InputError
from svymix.inference.posterior import Diagnostics, Posterior
from svymix.integration.marginal import Marginal, around, differences, node_counts
from svymix.model.priors import Prior
from svymix.model.problem import Problem

PARETO_LIMIT = 0.7
_TOLERANCE = 0.02  # in the log density, between the mode and _REACH SDs from it
_REACH = 2.5


@dataclass(frozen=True)
class Mode:
    """The peak of the collapsed density, and a quadrature that is fine enough near it."""

    marginal: Marginal
    theta: np.ndarray
    information: np.ndarray  # the prior's included

    @cached_property
    def axes(self) -> np.ndarray:
        """One SD along each row, in the normal approximation. The first rows move the variance
        parameters, which carry the skew; coefficients follow them."""
        return np.linalg.inv(np.linalg.cholesky(self.information))[::-1]


def positive(matrix: np.ndarray, floor: float) -> np.ndarray:
    """The matrix with its eigenvalues made positive."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(np.abs(values), floor) @ vectors.T


def prior_score(prior: Prior, thetas: np.ndarray) -> np.ndarray:
    parts = np.array_split(thetas, 1 + thetas.size * thetas.shape[1] // 10**7)
    return np.hstack([differences(prior.log_density(around(part))) for part in parts]).T


def prior_information(prior: Prior, theta: np.ndarray) -> np.ndarray:
    return positive(-differences(prior_score(prior, around(theta))), 0)


def value_and_score(
    marginal: Marginal, prior: Prior, theta: np.ndarray
) -> tuple[float, np.ndarray]:
    """The collapsed log density, the prior's included, and its gradient."""
    value, score = marginal.value_and_score(theta[None])
    return value[0] + prior.log_density(theta), (score + prior_score(prior, theta[None]))[0]


def climb(marginal: Marginal, prior: Prior, theta: np.ndarray) -> Mode:
    """Newton's method, with steps cut short until they go uphill."""
    height, step, best = -np.inf, np.zeros_like(theta), None
    for _ in range(200):
        value, score, information = marginal.derivatives(theta + step)
        value += prior.log_density(theta + step)
        # Near the top, the quadrature's own error can exceed what a step gains.
        if not (value > height - 0.05 and np.isfinite(information).all()):
            step = step / 4
            continue
        theta, height = theta + step, value
        prior_scores = prior_score(prior, around(theta))
        score = score + prior_scores[0]
        information = positive(information - differences(prior_scores), 1e-3)
        step = np.linalg.solve(information, score)
        if score @ step < 0.01:  # a tenth of an SD is left, and this step covers it
            return Mode(marginal, theta + step, information)
        best = Mode(marginal, theta, information)
        step /= max(1, np.abs(step).max() / 1.5)
    if best is None:
        raise InputError("The likelihood overflows. Check the response and the offset's scale.")
    return best


def _probes(mode: Mode) -> np.ndarray:
    return mode.theta + _REACH * np.vstack([0 * mode.theta, mode.axes, -mode.axes])


def _shape(problem: Problem, nodes: int, mode: Mode) -> tuple[Marginal, np.ndarray]:
    """A quadrature, and how far its log likelihood falls from the mode to each probe."""
    marginal = Marginal(problem, nodes).start_from(mode.theta)
    values = marginal.log_likelihood(_probes(mode))
    return marginal, np.minimum(values[0] - values, 50)


def find_mode(problem: Problem, prior: Prior) -> tuple[Mode, Marginal, float | None]:
    """The mode; the cheapest accurate quadrature for the draws; and its error."""
    pooled, counts = problem.pooled(), node_counts(problem)
    theta = np.zeros(len(problem.parameters.names))
    theta[problem.parameters.log_sds] = -0.3
    nodes = 9 if sum(len(level.z) for level in problem.levels) < 2 else 5
    mode = climb(Marginal(pooled, nodes), prior, theta)
    marginal, error = mode.marginal, None
    if counts:
        if marginal.tabulates:  # then nodes cost next to nothing
            counts = counts[counts.index(nodes) :]
        marginal, shape = _shape(pooled, counts[0], mode)
    for coarse, fine in zip(counts, counts[1:], strict=False):
        if coarse > mode.marginal.nodes:
            mode = climb(marginal, prior, mode.theta)
            marginal, shape = _shape(pooled, coarse, mode)
        finer, finer_shape = _shape(pooled, fine, mode)
        # A probe counts for less when it is so far down that few draws go there.
        error = float((np.abs(shape - finer_shape) / np.maximum(finer_shape / 4, 1)).max())
        if error < _TOLERANCE or fine == counts[-1]:
            break
        marginal, shape = finer, finer_shape
    if pooled is not problem:  # the design variance needs the rows apart
        mode = replace(mode, marginal=Marginal(problem, mode.marginal.nodes))
    return mode, marginal, error


@dataclass(frozen=True)
class _Proposal:
    """A t distribution that is stretched differently on the two sides of each axis."""

    centre: np.ndarray
    axes: np.ndarray
    stretch: np.ndarray  # upwards, then downwards
    freedom: float

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draws and their log density. Choosing sides by their stretch keeps it continuous."""
        size, (up, down) = len(self.centre), self.stretch
        z = np.abs(rng.standard_normal((count, size)))
        z /= np.sqrt(rng.chisquare(self.freedom, (count, 1)) / self.freedom)
        sides = np.where(rng.random((count, size)) < up / (up + down), up, -down)
        log_density = -(self.freedom + size) / 2 * np.log1p((z**2).sum(axis=1) / self.freedom)
        return self.centre + (z * sides) @ self.axes, log_density


def sample(
    mode: Mode,
    marginal: Marginal,
    prior: Prior,
    draws: int,
    seed: np.random.SeedSequence,
    progress: bool,
) -> Posterior:
    """Pareto-smoothed importance sampling, with wider proposals and then NUTS if it fails."""
    proposal_seed, effects_seed = seed.spawn(2)
    rng, size = np.random.default_rng(proposal_seed), len(mode.theta)

    def log_density(thetas: np.ndarray) -> np.ndarray:
        return marginal.log_likelihood(thetas, progress) + prior.log_density(thetas)

    def effects(thetas: np.ndarray, picks: np.ndarray) -> list[np.ndarray]:
        return marginal.draw_effects(thetas[picks], np.random.default_rng(effects_seed))

    heights = log_density(_probes(mode))
    falls = np.clip(heights[0] - heights[1:], 0.3, 30).reshape(2, size)
    proposal = _Proposal(mode.theta, mode.axes, _REACH / np.sqrt(2 * falls), freedom=6 + size)
    for count in (draws, 2 * draws, 4 * draws, 8 * draws):
        thetas, log_proposal = proposal.draw(count, rng)
        log_ratios = np.maximum(log_density(thetas) - heights[0] - log_proposal, -700)
        with np.errstate(all="ignore"):
            log_weights, k = array_stats.psislw(-log_ratios)  # it expects the negatives
        weights = np.exp(log_weights)
        ess = 1 / (weights**2).sum()
        diagnostics = Diagnostics("collapsed", float(ess), pareto_k=float(k))
        posterior = Posterior(
            thetas, weights, np.full(size, ess), diagnostics, 1, partial(effects, thetas)
        )
        if k <= PARETO_LIMIT and ess > draws / 3:
            return posterior
        proposal = replace(proposal, freedom=4)
        if ess > 10 * size:
            axes = np.linalg.cholesky(posterior.covariance).T
            proposal = _Proposal(posterior.mean, axes, np.ones((2, size)), freedom=4)

    from svymix.inference.nuts import sample_density  # JAX loads only when it is needed

    peak = value_and_score(mode.marginal, prior, mode.theta)[0]

    def from_peak(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, score = value_and_score(mode.marginal, prior, theta)
        return value - peak, score

    chains = sample_density(from_peak, mode.theta, proposal.axes, draws, proposal_seed, progress)
    diagnostics = replace(chains.diagnostics, engine="collapsed, then nuts", pareto_k=float(k))
    return replace(chains, diagnostics=diagnostics, effects=partial(effects, chains.thetas))
