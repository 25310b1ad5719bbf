"""The pair-integrated composite likelihood of Yi, Rao and Li."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from svymix.comparators.estimating import estimate
from svymix.comparators.results import PseudoLikelihoodResults
from svymix.errors import InputError, check_choice
from svymix.files.frames import as_frame
from svymix.model.building import build_model
from svymix.model.estimators import ESTIMATORS
from svymix.model.sample import select_sample
from svymix.survey.design import Design


def pairwise(
    formula: str,
    data: pd.DataFrame,
    design: Design | None = None,
    *,
    family: str,
    quadrature: str = "adaptive",
    pairs: str | pd.DataFrame = "hajek",
    balance: bool = False,
    reference: Mapping[str, object] | None = None,
    domain: str | None = None,
) -> PseudoLikelihoodResults:
    """Integrate each pair of rows in a group, and weight the pairs' log integrals.

    Parameters
    ----------
    formula, data, design, family, reference, domain
        As for ``fit``, with one factor, and at most two effects unless the response is Gaussian.
        Under a rule the groups were not sampled, so a pair's weight is just one over its joint
        probability.
    quadrature
        ``"adaptive"``, or ``"paper"`` for the five fixed nodes of the paper's listing.
    pairs
        The probability that two rows are both drawn, given their group: ``"hajek"`` approximates
        it, and ``"independent"`` multiplies. Or a table with the columns ``first`` and ``second``
        (index labels of ``data``) and ``probability``, with a line for every pair.
    balance
        Plain pairs count a group by the square of its size, which biases them wherever size goes
        with the effect. True counts it as a census fit does, by the design's ``group_sizes``, and
        is the twin of ``fit(weighting="pairwise")``. A row then has at most 12 partners, and a row
        that is alone in its group is kept.

    Returns
    -------
    statsmodels results
        As for ``stagewise``.

    Examples
    --------
    With two rows in every group and equal weights, this is maximum likelihood:

    >>> sample = pd.DataFrame({"y": [1, 3, 5, 7, 9, 11], "school": [1, 1, 2, 2, 3, 3]})
    >>> pairwise("y ~ 1 + (1|school)", sample, family="gaussian").params.round(2).to_dict()
    {'Intercept': 6.0, 'var(1|school)': 9.67, 'var(residual)': 2.0}
    """
    check_choice("quadrature", quadrature, ["adaptive", "paper"])
    if not isinstance(balance, bool | np.bool_):
        raise InputError(f"balance={balance!r} will not do. Write True or False.")
    if isinstance(pairs, str):
        check_choice("pairs", pairs, ["hajek", "independent"])
    else:
        pairs = as_frame(pairs, "pairs")
    sample = select_sample(formula, data, design, domain)
    model = build_model(sample, family, reference=reference)
    estimator = ESTIMATORS["pairwise"]
    estimator = replace(estimator, pair_probabilities=pairs, balance=balance, has_prior=False)
    objective = estimator.weigh(model)
    assert objective.pairs
    kind = "balanced pairs" if balance else "pairs"
    method = f"{objective.pairs.is_pair.sum():,} {kind}, {quadrature} nodes"
    return estimate(objective, formula, method, quadrature=quadrature)
