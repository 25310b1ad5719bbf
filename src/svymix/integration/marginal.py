"""The log likelihood with the group effects integrated out, and its derivatives.

Second derivatives are central differences of the scores.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from svymix.integration import scoring
from svymix.integration.integrals import ClosedForm, Conditional, NoEffects, Quadrature
from svymix.integration.tabulation import tabulated_total
from svymix.model.families import GAUSSIAN
from svymix.model.problem import Problem
from svymix.progress import progress_bar, thread_count

STEP = 1e-4
_CELLS = 2**16  # arrays of this size stay in the processor's cache

# Freeing one large array tells glibc to keep memory of this size. Otherwise it hands every
# temporary back to the system, and page faults take longer than the arithmetic.
np.empty(2**22 - 2**12)

Block = Quadrature | ClosedForm | NoEffects
Result = TypeVar("Result")


def can_integrate(problem: Problem) -> bool:
    if problem.family is GAUSSIAN:
        return len(problem.chains) <= 1
    return sum(len(level.z) for level in problem.levels) <= 2 and len(problem.levels) <= 1


def node_counts(problem: Problem) -> list[int]:
    """The rules to try, each about twice as fine as the last."""
    if problem.family is GAUSSIAN or not problem.levels:
        return []
    return [3, 5, 9, 17, 32, 64, 128, 256] if len(problem.levels[0].z) == 1 else [3, 5, 9, 17, 33]


def around(theta: np.ndarray, step: float = STEP) -> np.ndarray:
    """Theta, then a step up each axis, then a step down each, along a new first axis."""
    axes = np.eye(theta.shape[-1]).reshape(-1, *[1] * (theta.ndim - 1), theta.shape[-1])
    return np.concatenate([theta[None], theta + step * axes, theta - step * axes])


def differences(values: np.ndarray, step: float = STEP) -> np.ndarray:
    """The derivatives of a function that was evaluated ``around`` a point."""
    count = len(values) // 2
    return (values[1 : count + 1] - values[count + 1 :]) / (2 * step)


class Derivatives(NamedTuple):
    value: float
    score: np.ndarray
    information: np.ndarray  # minus the Hessian


def _each(
    function: Callable[..., Result], jobs: Sequence[tuple], progress: bool = False
) -> list[Result]:
    """Run the jobs, on several threads where they are many. NumPy releases the interpreter."""

    def run(job: tuple) -> Result:
        with np.errstate(all="ignore"):  # an absurd theta overflows, and then gets no weight
            return function(*job)

    if len(jobs) < 24:  # threads would cost more than they gain
        return [run(job) for job in jobs]
    results = []
    with (
        progress_bar(len(jobs), "Integrating", progress, delay=1) as bar,
        ThreadPoolExecutor(thread_count()) as pool,
    ):
        for result in (pool.map if thread_count() > 1 else map)(run, jobs):
            results.append(result)
            bar.update()
    return results


class Marginal:
    """Works through a problem in blocks of whole groups.

    ``multipliers`` weight the outermost groups' log integrals, as the comparators do.
    """

    def __init__(self, problem: Problem, nodes: int = 9, multipliers: np.ndarray | None = None):
        self.problem, self.nodes, outer = problem, nodes, problem.outermost
        self.multipliers = np.ones(outer.count) if multipliers is None else multipliers
        self.groups = [groups for groups, _ in problem.blocks]
        self.blocks = [self._integrator(part) for _, part in problem.blocks]
        self.tabulates = isinstance(self.blocks[0], Quadrature) and self.blocks[0].by_sums
        weights = problem.weights * outer.spread(self.multipliers)
        self._outcome_weights = np.bincount(problem.outcomes[2], weights)

    def _integrator(self, part: Problem) -> Block:
        if not part.levels:
            return NoEffects(part)
        return ClosedForm(part) if part.family is GAUSSIAN else Quadrature(part, self.nodes)

    def _constant(self, thetas: np.ndarray) -> np.ndarray:
        """The part of the rows' log densities that the linear predictor does not enter."""
        (y, trials, _), scale = self.problem.outcomes, self.problem.parameters.scale(thetas)
        return np.atleast_1d(self.problem.family.constant(y, trials, scale)) @ self._outcome_weights

    def start_from(self, theta: np.ndarray) -> "Marginal":
        _each(Quadrature.start_from, [(b, theta) for b in self.blocks if isinstance(b, Quadrature)])
        return self

    def _chunks(self, thetas: np.ndarray, cells: int) -> Iterator[slice]:
        size = max(1, _CELLS // cells)
        return (slice(i, i + size) for i in range(0, len(thetas), size))

    def log_likelihood(self, thetas: np.ndarray, progress: bool = False) -> np.ndarray:
        """The total for each theta. It serves the Bayesian fit, which has no multipliers."""

        def integrate(block: Block, chunk: slice) -> np.ndarray:
            return block.log_integrals(thetas[chunk]).sum(axis=1)

        tables: Sequence[np.ndarray | None] = [None] * len(self.blocks)
        if self.tabulates and len(thetas) >= 100:
            parts = [(block.problem, thetas, self.nodes) for block in self.blocks]
            tables = _each(tabulated_total, parts, progress)
        total = sum((one for one in tables if one is not None), np.zeros(len(thetas)))
        rest = [block for block, table in zip(self.blocks, tables, strict=True) if table is None]
        jobs = [(block, chunk) for block in rest for chunk in self._chunks(thetas, block.cells)]
        for (_, chunk), part in zip(jobs, _each(integrate, jobs, progress), strict=True):
            total[chunk] += part
        return np.where(np.isnan(total), -np.inf, total + self._constant(thetas))

    def draw_effects(self, thetas: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """For each level, effects x thetas x groups."""

        def draw(block: Block, own: np.random.Generator) -> list[np.ndarray]:
            parts = [block.draw(thetas[chunk], own) for chunk in self._chunks(thetas, block.cells)]
            return [np.concatenate(level, axis=1) for level in zip(*parts, strict=True)]

        blocks = _each(draw, list(zip(self.blocks, rng.spawn(len(self.blocks)), strict=True)))
        return [np.concatenate(level, axis=2) for level in zip(*blocks, strict=True)]

    def _measure(
        self,
        measure: Callable[[Conditional, np.ndarray], Sequence[np.ndarray]],
        thetas: np.ndarray,
    ) -> list[list[np.ndarray]]:
        """For each block, the arrays that ``measure`` gives, with thetas on their first axis."""

        def one(block: Block, groups: slice) -> list[np.ndarray]:
            chunks = self._chunks(thetas, max(block.cells, len(block.problem.y)) // 16 + 1)
            conditionals = (block.conditional(thetas[chunk], thetas[0]) for chunk in chunks)
            parts = [measure(conditional, self.multipliers[groups]) for conditional in conditionals]
            return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]

        return _each(one, list(zip(self.blocks, self.groups, strict=True)))

    def value_and_score(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For thetas that lie close to the first one."""
        values, scores = zip(*self._measure(scoring.totals, thetas), strict=True)
        return sum(values) + self._constant(thetas), np.sum(scores, axis=0)

    def derivatives(self, theta: np.ndarray) -> Derivatives:
        values, scores = self.value_and_score(around(theta))
        hessian = differences(scores)
        return Derivatives(values[0], scores[0], -(hessian + hessian.T) / 2)

    def group_scores(self, theta: np.ndarray, curvature: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each outermost group's score, and its information if ``curvature`` is wanted."""
        blocks = self._measure(scoring.by_group, around(theta) if curvature else theta[None])
        scores = np.concatenate([scores[0].T for (scores,) in blocks])
        return scores, np.concatenate([-differences(scores).T for (scores,) in blocks])

    def row_influence(self, theta: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The score's derivatives in the log weight of each row, then of each level's groups;
        and vectors v such that vv' is about each row's part in the coefficients' information."""
        blocks = self._measure(scoring.sensitivities, around(theta))
        slopes, curvatures, *log_densities = (np.hstack(part) for part in zip(*blocks, strict=True))
        sizes = np.sqrt(self.problem.weights / np.maximum(curvatures[0], 1e-300))
        vectors = (differences(slopes) * sizes).T
        vectors[:, len(self.problem.x) :] = 0
        return [differences(one).T for one in log_densities], vectors
