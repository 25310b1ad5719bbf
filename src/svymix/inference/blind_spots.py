"""Coefficients whose variance the design cannot see, though it can see that of the others."""

from itertools import compress

import numpy as np

from svymix.errors import first_few, warn
from svymix.model.building import Model
from svymix.model.estimators import Objective
from svymix.survey.replicate_weights import ReplicateWeights
from svymix.survey.variance import SamplingUnits

_NOTHING = 1e-10  # a share of a sum of squares that only rounding leaves


def warn_of_blind_spots(objective: Objective) -> None:
    model, units = objective.model, objective.units
    if names := _resting_on_certain_rows(model, units):
        warn(
            f"Only PSUs taken with certainty inform {first_few(names)}, so the design gives "
            "standard errors of about zero there. That is right for a census of them. If rows "
            "were sampled within them, make each a stratum and let psu name the rows."
        )
    if units.replicates and (names := _emptied(model, units.replicates)):
        warn(
            f"Some replicates delete every row that informs {first_few(names)}, so the standard "
            "errors there are not reliable. Merge rare categories, or widen the domain."
        )


def _resting_on_certain_rows(model: Model, units: SamplingUnits) -> list[str]:
    """Those that no sampled row would move in a least-squares fit."""
    certain, x = units.certain(model.sample.rows), model.problem.x
    if certain.all() or not certain.any():  # the design itself warns of the first case
        return []
    parameters = model.problem.parameters
    # (coefficients, rows) the squared change in each estimate for a unit change in each response
    squares = (parameters.transform @ np.linalg.solve(x @ x.T, x)) ** 2
    unmoved = squares[:, ~certain].sum(axis=1) <= _NOTHING * squares.sum(axis=1)
    return [name for name, yes in zip(parameters.coefficients, unmoved, strict=True) if yes]


def _emptied(model: Model, replicates: ReplicateWeights) -> list[str]:
    """Those that some replicate cannot estimate, as of a category that it deletes."""
    problem, cuts = model.problem, model.problem.parameters.cuts
    names: list[str] = []
    for ratios in replicates.ratios.T:
        if not (kept := ratios[model.sample.rows] != 0).all():
            values, vectors = np.linalg.eigh(problem.x[:, kept] @ problem.x[:, kept].T)
            for direction in vectors.T[values <= _NOTHING * values[-1]]:
                names += problem.parameters.moved_by(direction)
            if cuts:  # those on either side of an emptied category, and those that its gap moves
                empty = ~np.isin(np.arange(len(cuts.rows)), problem.y[kept])
                moved = cuts.loadings[empty[1:-1], 1:-1].any(axis=0)
                names += compress(cuts.names, empty[:-1] | empty[1:] | moved)
    return list(dict.fromkeys(names))
