"""The fitted model, as users see it."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svymix.errors import InputError, check_choice
from svymix.inference.posterior import Diagnostics
from svymix.results import printing, storing
from svymix.results.prediction import INTERVAL, Predictor, describe


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model, made by ``fit`` or ``load``. Print it for an overview.

    Attributes
    ----------
    weighting
        The estimator that was used. After ``weighting="auto"`` it is the one that was chosen.
    diagnostics
        ``engine``, ``ess``, ``r_hat``, ``divergences``, ``pareto_k``, ``quadrature_error`` and
        ``warnings``. A figure that does not apply to the engine is None.
    degrees_of_freedom
        The design's: PSUs less strata, or those of the replicates. A coefficient that rests on
        few PSUs has fewer, and the printed fit names it.
    weights
        The scaled weight of each row used, by its position in the data.
    group_weights
        For each factor, the scaled weight of each group.
    """

    weighting: str
    diagnostics: Diagnostics
    degrees_of_freedom: int
    weights: pd.Series
    group_weights: dict[str, pd.Series]
    _about: dict[str, str]  # the printed overview
    _names: list[str]  # of the parameters
    _moments: np.ndarray  # (parameters, 4) mean, SD, adjusted SD, effective sample size
    _limits: np.ndarray  # (2, parameters) of the adjusted intervals
    _draws: np.ndarray  # (2, draws, parameters) the pseudo-posterior's, then the adjusted ones
    _chains: int  # the draws hold one chain after another
    _predictor: Predictor

    def summary(self, adjusted: bool = True) -> pd.DataFrame:
        """Each parameter's ``mean``, ``sd``, 95% interval (``lower``, ``upper``) and ``ess``.

        The mean is the pseudo-posterior's either way. Adjusted, the SD is the design-based
        standard error, with the prior's share of the uncertainty added, which matters only where
        the data say little. ``design_effect`` is its square over the unadjusted variance.
        An adjusted interval always holds its mean, and a variance's holds the unadjusted one.
        """
        mean, sd, adjusted_sd, ess = self._moments.T
        lower, upper = self._limits if adjusted else np.quantile(self._draws[0], INTERVAL, axis=0)
        table = {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "ess": ess}
        if adjusted:
            table |= {"sd": adjusted_sd, "design_effect": (adjusted_sd / sd) ** 2}
        return pd.DataFrame(np.column_stack(list(table.values())), self._names, list(table))

    def draws(self, adjusted: bool = True) -> pd.DataFrame:
        """Equally weighted draws, one column for each parameter.

        Adjusted draws include the t quantile's allowance for few PSUs, so the 95% interval of any
        function of them is ready to report. With few PSUs their SD exceeds the summary's.
        """
        return pd.DataFrame(self._draws[int(adjusted)], columns=self._names, copy=True)

    def effects(self, adjusted: bool = True) -> pd.DataFrame:
        """Each group's effects: ``factor``, ``level``, ``effect`` and their summaries.

        The mean is the pseudo-posterior's. Adjusted, the spread allows for uneven weights, for
        clustering within the group and for the coefficients' own design error. A fit that svymix
        0.1.0 saved has only the pseudo-posterior's.
        """
        changes, tables = self._draws[1] - self._draws[0], []
        for factor in self._predictor.factors:
            draws = factor.with_design_error(changes) if adjusted else factor.values
            for effect, own, spread in zip(factor.effects, factor.values, draws, strict=True):
                labels = {"factor": factor.name, "level": factor.labels, "effect": effect}
                tables.append(pd.DataFrame(labels | describe(spread) | {"mean": own.mean(axis=0)}))
        columns = ["factor", "level", "effect", "mean", "sd", "lower", "upper"]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=columns)

    def effect_draws(
        self, factor: str | None = None, effect: str = "1", adjusted: bool = True
    ) -> pd.DataFrame:
        """Draws of one effect, a column for each group.

        Either kind goes with the rows of ``draws(adjusted=False)``; with many groups, only with the
        first rows. Adjusted, they allow for the design within each group. ``effects`` and
        ``predict`` add the coefficients' design error to that.
        """
        factors = {draws.name: draws for draws in self._predictor.factors}
        if not factors:
            raise InputError("The model has no group effects. Add a term such as (1|group).")
        factor = factor or next(iter(factors))
        check_choice("factor", factor, factors)
        chosen = factors[factor]
        check_choice("effect", effect, chosen.effects)
        draws = chosen.widened if adjusted and chosen.widened is not None else chosen.values
        return pd.DataFrame(draws[chosen.effects.index(effect)], columns=chosen.labels, copy=True)

    def predict(self, data: pd.DataFrame, scale: str = "response") -> pd.DataFrame:
        """The expected response of each row (a probability, if binomial), or its ``"link"``.

        A fitted group brings its own effect. A new or missing label draws one from the population
        of groups. ``adjusted`` says whether a row's interval is design-adjusted. All are, but for
        the fitted groups of a fit that svymix 0.1.0 saved.

        An ordinal response has each summary for every category: ``predict(data)["mean"]`` holds
        their probabilities, a column for each. Its link is the linear predictor without the cuts.
        """
        return self._predictor.predict(data, self.draws(adjusted=False), self.draws(), scale)

    def to_arviz(self, adjusted: bool = True) -> Any:
        """The parameters' draws as an ArviZ ``DataTree``. It needs the package ``arviz-base``."""
        try:
            from arviz_base import from_dict
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz-base") from error
        draws = self.draws(adjusted).items()
        # A DataTree reads / in a name as a path.
        chains = {
            str(name).replace("/", "÷"): values.to_numpy().reshape(self._chains, -1)
            for name, values in draws
        }
        return from_dict({"posterior": chains})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file for ``load``.

        Of the data it holds only labels, weights, and the centres and knots of predictors.
        """
        storing.write(vars(self), path)

    def _printed(self) -> tuple[printing.Lines, pd.DataFrame]:
        lines = printing.header(self._about, self.diagnostics)
        return lines, printing.summary_table(self.summary())

    def __repr__(self) -> str:
        return printing.as_text(*self._printed())

    def _repr_html_(self) -> str:
        return printing.as_html(*self._printed())


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that ``Fit.save`` wrote. The file holds arrays and JSON, so no code is run."""
    return Fit(**storing.read(path))
