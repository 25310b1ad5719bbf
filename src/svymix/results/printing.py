"""A fit as text, and as HTML for a notebook."""

from html import escape

import numpy as np
import pandas as pd

from svymix.inference.posterior import Diagnostics

_SD_DIGITS = 3  # each row is shown to this significant digit of its SD
_SMALLEST_SD = 1e-12  # a smaller one is rounding error, and would ask for endless digits


def as_text(about: dict[str, str], diagnostics: Diagnostics, summary: pd.DataFrame) -> str:
    lines = _header(about, diagnostics)
    width = max(len(key) for key, _ in lines) + 2
    with pd.option_context("display.max_colwidth", None):
        table = _rounded(summary).to_string()
    return "\n".join([*(f"{key + ':':<{width}}{text}" for key, text in lines), "", table])


def as_html(about: dict[str, str], diagnostics: Diagnostics, summary: pd.DataFrame) -> str:
    lines = [f"<b>{escape(key)}:</b> {escape(text)}" for key, text in _header(about, diagnostics)]
    body = f"<p>{'<br>'.join(lines)}</p>{_rounded(summary).to_html(border=0)}"
    # The classes keep MathJax from reading a label's $ as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _header(about: dict[str, str], diagnostics: Diagnostics) -> list[tuple[str, str]]:
    engine = f"{diagnostics.engine}; {diagnostics.ess:,.0f} effective draws"
    if diagnostics.pareto_k is not None:
        engine += f", Pareto k {diagnostics.pareto_k:.2f}"
    if diagnostics.r_hat is not None:
        engine += f", R-hat {diagnostics.r_hat:.2f}, {diagnostics.divergences} divergences"
    warnings = [("Warning", text) for text in diagnostics.warnings]
    return [*about.items(), ("Engine", engine), *warnings]


def _rounded(summary: pd.DataFrame) -> pd.DataFrame:
    magnitudes = np.floor(np.log10(summary["sd"].clip(lower=_SMALLEST_SD)))
    decimals = np.maximum(_SD_DIGITS - 1 - magnitudes, 0).astype(int)
    table = summary[["mean", "sd", "lower", "upper"]].apply(
        lambda row: row.map(f"{{:.{decimals[row.name]}f}}".format), axis=1
    )
    return table.assign(
        ess=summary["ess"].map("{:.0f}".format),
        design_effect=summary["design_effect"].map("{:.2f}".format),
    )
