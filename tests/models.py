"""The library's inner steps in one call, for tests that look at its arrays."""

from svymix.model.building import build_model
from svymix.model.estimators import ESTIMATORS
from svymix.model.sample import select_sample


def objective_of(formula, data, design=None, *, family, weighting="double", reference=None):
    model = build_model(select_sample(formula, data, design), family, reference=reference)
    return ESTIMATORS[weighting].weigh(model)
