"""Small changes to the parts of statsmodels that the comparators' results are built from."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary import Summary
from statsmodels.stats.contrast import ContrastResults


class ByNameOrPosition(pd.Series):
    """Statsmodels' p-values are an array unless its model has names, and programs index both."""

    def __getitem__(self, key: Any) -> Any:
        return self.iloc[key] if np.asarray(key).dtype.kind in "iu" else super().__getitem__(key)


class PlainResults(LikelihoodModelResults):
    """Results in bare arrays, which statsmodels' own tests need."""

    def cov_params(self, *arguments: Any, **options: Any) -> np.ndarray:
        self.last_covariance = super().cov_params(*arguments, **options)
        return self.last_covariance

    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None, *rest: Any, **options: Any
    ) -> ContrastResults:
        """Statsmodels would take contrasts in very different units to repeat one another."""
        if invcov is None:
            self.t_test(r_matrix, cov_p=cov_p)  # reads the constraints, and finds their covariance
            covariance = np.atleast_2d(self.last_covariance)
            sds = np.sqrt(np.diag(covariance))
            if sds.all() and np.linalg.matrix_rank(covariance / np.outer(sds, sds)) == len(sds):
                invcov = np.linalg.inv(covariance / np.outer(sds, sds)) / np.outer(sds, sds)
        return super().wald_test(r_matrix, cov_p, invcov, *rest, **{"scalar": True} | options)


class TextSummary(Summary):
    def _repr_html_(self) -> None:
        """Notebooks show the plain table: statsmodels' HTML would not escape users' labels."""

    _repr_latex_ = _repr_html_
