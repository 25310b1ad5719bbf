"""Integrate out group effects whose log density is quadratic, one effect at a time.

Write that log density as ``pull'u - u'(information)u / 2``. Completing the square in the last
effect integrates it out, and leaves the same form in the others. Done from the innermost groups
outwards, this is exact for nested Gaussian models and a good guide for all the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from svymix.model.arrays import Array, namespace
from svymix.model.problem import Level


class Step(NamedTuple):
    """Given the earlier effects e, this one is N(mean - slopes'e, 1 / precision)."""

    precision: Array
    mean: Array
    slopes: Array


def eliminate(
    information: Array, pull: Array, count: int
) -> tuple[list[Step], Array, Array, Array]:
    """Integrate out the last ``count`` effects: their steps, the log integral, and what is left."""
    xp = namespace(information, pull)
    steps: list[Step] = []
    log_integral = 0.0
    for _ in range(count):
        pivot = information[-1, -1]
        step = Step(pivot, pull[-1] / pivot, information[:-1, -1] / pivot)
        log_integral += 0.5 * (step.mean * pull[-1] - xp.log(pivot / (2 * np.pi)))
        pull = pull[:-1] - step.slopes * pull[-1]
        information = information[:-1, :-1] - step.slopes[:, None] * information[-1, :-1]
        steps.insert(0, step)
    return steps, log_integral, information, pull


def substitute(steps: Sequence[Step], noise: Array, earlier: Sequence[Array] = ()) -> list[Array]:
    """Turn standard normal noise into effects, after the ``earlier`` ones."""
    effects = list(earlier)
    for step, z in zip(steps, noise, strict=True):
        shift = sum(slope * effect for slope, effect in zip(step.slopes, effects, strict=True))
        effects.append(step.mean - shift + z / namespace(step.precision).sqrt(step.precision))
    return effects


def quadratic(chain: Sequence[Level], curvature: Array, pull: Array) -> tuple[Array, Array]:
    """Each innermost group's information and pull, from its rows' weighted ones."""
    z, rows = np.vstack([level.z for level in chain])[:, None], chain[-1].rows
    return rows.total(z[:, None] * z * curvature), rows.total(z * pull)


@dataclass(frozen=True)
class NestedNormal:
    """The normal distribution of nested effects, and each outer group's log integral."""

    chain: Sequence[Level]
    steps: list[list[Step]]
    log_integrals: Array

    @classmethod
    def of(
        cls, chain: Sequence[Level], thetas: Array, information: Array, pull: Array
    ) -> "NestedNormal":
        """Combine a quadratic likelihood with the effects' weighted normal densities."""
        xp, total = namespace(thetas), 0.0
        steps: list[list[Step]] = []
        for level in reversed(chain):
            precision, constant = level.covariance.normal(thetas)
            before = (len(pull) - len(level.z), 0)
            precision = xp.pad(precision, [before, before, (0, 0), (0, 0)])
            information = information + precision * level.weights
            own, log_integral, information, pull = eliminate(information, pull, len(level.z))
            steps.insert(0, own)
            total = total + log_integral + constant * level.weights
            if level.parents:
                information, pull, total = map(level.parents.total, (information, pull, total))
        return cls(chain, steps, total)

    def effects(self, noise: Sequence[Array]) -> list[Array]:
        """Each level's effects, from standard normal noise of the same shapes."""
        path: list[Array] = []
        result = []
        for level, steps, z in zip(self.chain, self.steps, noise, strict=True):
            above = [level.parents.spread(effect) for effect in path] if level.parents else []
            path = substitute(steps, z, above)
            result.append(namespace(path[-1]).stack(path[len(above) :]))
        return result

    def log_jacobian(self) -> Array:
        """Of the map from noise to effects."""
        precisions = [step.precision for steps in self.steps for step in steps]
        return -0.5 * sum(namespace(one).log(one).sum() for one in precisions)
