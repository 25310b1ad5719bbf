"""The fitted model, as users see and store it."""

import json
import os
import zipfile
from dataclasses import asdict, dataclass
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svymix.errors import InputError, check_choice
from svymix.formula.coding import Coding
from svymix.formula.layout import Layout
from svymix.inference.posterior import Diagnostics
from svymix.results import first_format
from svymix.results.prediction import FactorDraws, Predictor, describe

FORMAT_VERSION = 2


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model, made by ``fit`` or ``load``. Print it for an overview.

    Attributes
    ----------
    diagnostics
        ``engine``, ``ess``, ``r_hat``, ``divergences``, ``pareto_k``, ``quadrature_error`` and
        ``warnings``. A figure that does not apply to the engine is None.
    degrees_of_freedom
        Those of the adjusted intervals: PSUs less strata, or those of the replicates.
    weights
        The scaled weight of each row used, by its position in the data.
    group_weights
        For each factor, the scaled weight of each group.
    """

    diagnostics: Diagnostics
    degrees_of_freedom: int
    weights: pd.Series
    group_weights: dict[str, pd.Series]
    _about: dict[str, str]
    _names: list[str]
    _moments: np.ndarray  # for each parameter: mean, SD, adjusted SD, effective sample size
    _draws: np.ndarray  # the pseudo-posterior's, then the adjusted ones
    _chains: int
    _predictor: Predictor

    def summary(self, adjusted: bool = True) -> pd.DataFrame:
        """Each parameter's ``mean``, ``sd``, 95% interval (``lower``, ``upper``) and ``ess``.

        The mean is the pseudo-posterior's either way. Adjusted, the SD is the design-based
        standard error, and ``design_effect`` is its square over the unadjusted variance.
        """
        mean, sd, adjusted_sd, ess = self._moments.T
        lower, upper = np.quantile(self._draws[int(adjusted)], [0.025, 0.975], axis=0)
        table = {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "ess": ess}
        if adjusted:
            table |= {"sd": adjusted_sd, "design_effect": (adjusted_sd / sd) ** 2}
        return pd.DataFrame(table, index=self._names)

    def draws(self, adjusted: bool = True) -> pd.DataFrame:
        """Equally weighted draws, one column for each parameter.

        Adjusted draws include the t quantile's allowance for few PSUs, so the 95% interval of any
        function of them is ready to report. With few PSUs their SD exceeds the summary's.
        """
        return pd.DataFrame(self._draws[int(adjusted)], columns=self._names, copy=True)

    def effects(self) -> pd.DataFrame:
        """Each group's effects: ``factor``, ``level``, ``effect`` and their summaries.

        These intervals are the pseudo-posterior's, and are not design-adjusted.
        """
        tables = [
            pd.DataFrame(
                {"factor": one.name, "level": one.labels, "effect": effect} | describe(values)
            )
            for one in self._predictor.factors
            for effect, values in zip(one.effects, one.values, strict=True)
        ]
        columns = ["factor", "level", "effect", "mean", "sd", "lower", "upper"]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=columns)

    def effect_draws(self, factor: str | None = None, effect: str = "1") -> pd.DataFrame:
        """Draws of one effect, a column for each group.

        They go with the rows of ``draws(adjusted=False)``; with many groups, only the first rows.
        """
        factors = {one.name: one for one in self._predictor.factors}
        if not factors:
            raise InputError("The model has no group effects. Add a term such as (1|group).")
        factor = factor or next(iter(factors))
        check_choice("factor", factor, factors)
        chosen = factors[factor]
        check_choice("effect", effect, chosen.effects)
        return pd.DataFrame(
            chosen.values[chosen.effects.index(effect)], columns=chosen.labels, copy=True
        )

    def predict(self, data: pd.DataFrame, scale: str = "response") -> pd.DataFrame:
        """The expected response of each row (a probability, if binomial), or its ``"link"``.

        A fitted group brings its own effect. A new or missing label draws one from the population
        of groups. ``adjusted`` says whether a row's interval is design-adjusted, which it is
        when no fitted group's effect enters.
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
            str(name).replace("/", "÷"): one.to_numpy().reshape(self._chains, -1)
            for name, one in draws
        }
        return from_dict({"posterior": chains})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file for ``load``.

        Of the data it holds only labels, weights, and the centres and knots of predictors.
        """
        predictor = self._predictor
        header = {
            "format": "svymix fit",
            "version": FORMAT_VERSION,
            "about": self._about,
            "diagnostics": asdict(self.diagnostics),
            "degrees_of_freedom": self.degrees_of_freedom,
            "names": self._names,
            "chains": self._chains,
            "formula": predictor.formula,
            "family": predictor.family,
            "coding": asdict(predictor.coding),
            "layout": asdict(predictor.layout),
            "factors": [[one.name, one.effects, one.labels] for one in predictor.factors],
        }
        arrays: dict[str, Any] = {
            "header": np.frombuffer(json.dumps(header, default=str).encode(), dtype=np.uint8),
            "moments": self._moments,
            "draws": self._draws,
            "rows": self.weights.index.to_numpy(),
            "weights": self.weights.to_numpy(),
        }
        for i, one in enumerate(predictor.factors):
            arrays |= {
                f"effects{i}": one.values,
                f"weights{i}": self.group_weights[one.name].to_numpy(),
            }
        unfinished = Path(f"{path}.{os.getpid()}.tmp")  # a crash must not destroy an older fit
        try:
            with unfinished.open("wb") as file:
                np.savez(file, **arrays)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)

    def _overview(self) -> list[tuple[str, str]]:
        checks = self.diagnostics
        engine = f"{checks.engine}; {checks.ess:,.0f} effective draws"
        if checks.pareto_k is not None:
            engine += f", Pareto k {checks.pareto_k:.2f}"
        if checks.r_hat is not None:
            engine += f", R-hat {checks.r_hat:.2f}, {checks.divergences} divergences"
        return [
            *self._about.items(),
            ("Engine", engine),
            *(("Warning", text) for text in checks.warnings),
        ]

    def _table(self) -> pd.DataFrame:
        """The summary as text, each row to the third digit of its SD."""
        summary = self.summary()
        digits = np.clip(2 - np.floor(np.log10(summary["sd"].clip(lower=1e-12))), 0, 14).astype(int)
        table = summary[["mean", "sd", "lower", "upper"]].apply(
            lambda row: row.map(f"{{:.{digits[row.name]}f}}".format), axis=1
        )
        return table.assign(
            ess=summary["ess"].map("{:.0f}".format),
            design_effect=summary["design_effect"].map("{:.2f}".format),
        )

    def __repr__(self) -> str:
        overview = self._overview()
        width = max(len(key) for key, _ in overview) + 2
        with pd.option_context("display.max_colwidth", None):
            table = self._table().to_string()
        return "\n".join([*(f"{key + ':':<{width}}{text}" for key, text in overview), "", table])

    def _repr_html_(self) -> str:
        lines = [f"<b>{escape(key)}:</b> {escape(text)}" for key, text in self._overview()]
        # The classes keep MathJax from reading a label's $ as mathematics.
        body = f"<p>{'<br>'.join(lines)}</p>{self._table().to_html(border=0)}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that ``Fit.save`` wrote. The file holds arrays and JSON, so no code is run."""
    try:
        with open(path, "rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
        header = json.loads(arrays["header"].tobytes())
        if header["version"] == 1:
            header = first_format.upgrade(header)
        version = header["version"]
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged, or was not written by Fit.save. Check the path."
        ) from error
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than this svymix. Upgrade it."
        )
    factors = [
        FactorDraws(name, effects, labels, arrays[f"effects{i}"])
        for i, (name, effects, labels) in enumerate(header["factors"])
    ]
    coding, layout = Coding(**header["coding"]), Layout.from_json(header["layout"])
    if coding.first_format:
        first_format.warn_if_misread(header["formula"], coding, layout, header["names"])
    diagnostics = header["diagnostics"] | {"warnings": tuple(header["diagnostics"]["warnings"])}
    return Fit(
        diagnostics=Diagnostics(**diagnostics),
        degrees_of_freedom=header["degrees_of_freedom"],
        weights=pd.Series(arrays["weights"], arrays["rows"], name="weight"),
        group_weights={
            one.name: pd.Series(arrays[f"weights{i}"], one.labels, name="group_weight")
            for i, one in enumerate(factors)
        },
        _about=header["about"],
        _names=header["names"],
        _moments=arrays["moments"],
        _draws=arrays["draws"],
        _chains=header["chains"],
        _predictor=Predictor(header["formula"], header["family"], coding, factors.copy, layout),
    )
