"""A synthetic stand-in for the confidential frame of the paper's JOLTS application.

No row is a real establishment. The frame is calibrated to `published_totals()`, and all else is
listed in `ASSUMPTIONS`. It has the real frame's size, so weights and sampling fractions are
realistic. Its census fit is still quick, because Poisson rows pool exactly (`census_cells`).
`jolts_frame.py` simulates the frame. This file samples it, or reads a real sample in its place.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import svymix
from svymix.errors import InputError, first_few
from svymix.studies.jolts_frame import (
    ASSUMPTIONS,
    OWNERSHIPS,
    REGIONS,
    calibration,
    published_totals,
    synthetic_frame,
)
from svymix.survey import sampling

__all__ = [
    "ASSUMPTIONS",
    "CENSUS_FORMULA",
    "COLUMNS",
    "FORMULA",
    "OWNERSHIPS",
    "REGIONS",
    "calibration",
    "census_cells",
    "draw_sample",
    "published_totals",
    "read_sample",
    "synthetic_frame",
]

FORMULA = "hires ~ ownership + region + (1|industry)"
CENSUS_FORMULA = "hires ~ ownership + region + offset(log(establishments)) + (1|industry)"
COLUMNS = {
    "hires": "the month's hires: a whole number, 0 or more",
    "ownership": f"one of {', '.join(OWNERSHIPS)}",
    "region": f"one of {', '.join(REGIONS)}",
    "industry": "the six-digit NAICS code",
    "weight": "one over the inclusion probability: a number, 0 or more",
    "industry_size": "optional; the frame's count of establishments in the industry: 1 or more",
}
SAMPLE_SIZE = 9743  # as in the paper
_OPTIONAL = "industry_size"
_NEVER_MISSING = ("weight", "industry_size")  # the design needs them for every row
_COLUMNS_SHOWN = 20  # in an error message


def draw_sample(
    frame: pd.DataFrame, n: int = SAMPLE_SIZE, seed: sampling.Seed = None
) -> pd.DataFrame:
    """Draw establishments by their employees, and add `weight` and `industry_size`."""
    sample = sampling.draw_sample(frame, n, size="employees", seed=seed)
    sizes = frame["industry"].value_counts()
    return sample.assign(industry_size=sizes[sample["industry"]].to_numpy())


def census_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """Pool the establishments that share an industry, an ownership and a region.

    `CENSUS_FORMULA` on these cells has the likelihood of `FORMULA` on the whole frame, up to a
    constant: a sum of k Poisson counts with one mean is Poisson with k times that mean.
    """
    cells = frame.groupby(["industry", "ownership", "region"], observed=True)["hires"]
    return cells.agg(hires="sum", establishments="size").reset_index()


def read_sample(path: str | Path, **options: Any) -> pd.DataFrame:
    """Read and check a real JOLTS file that has the `COLUMNS`. Options go to `read_table`.

    Letter case is ignored. Numeric codes for ownership and region are refused, because sources
    number them differently. A fit drops and counts rows with a missing value, except in a weight.
    """
    data = svymix.read_table(path, **options)
    plain = {name: str(name).strip().lower() for name in data}
    data = data.rename(columns={k: v for k, v in plain.items() if v in COLUMNS and v not in data})
    for name, meaning in COLUMNS.items():
        found = list(data).count(name)
        if found == 0 and name == _OPTIONAL:
            continue
        if found != 1:
            raise InputError(
                f"{path} needs one column {name!r} ({meaning}). "
                f"It has: {first_few(data.columns, _COLUMNS_SHOWN)}."
            )
        given = data[name]
        data[name] = _valid_values(name, given)
        bad = data[name].isna() & (given.notna() | (name in _NEVER_MISSING))
        if bad.any():
            raise InputError(
                f"Column {name!r} of {path} has {first_few(given[bad].unique().tolist())} in rows "
                f"{first_few(data.index[bad])}. It must hold {meaning.removeprefix('optional; ')}."
            )
    return data


def _valid_values(name: str, given: pd.Series) -> pd.Series | pd.Categorical:
    """One of the `COLUMNS` in its proper type, with each value that it cannot hold made missing."""
    if name == "industry":
        return given
    if name in ("ownership", "region"):
        levels = OWNERSHIPS if name == "ownership" else REGIONS
        words = given.astype(str).str.strip().str.title().str.removesuffix(" Government")
        return pd.Categorical(words.where(words.isin(levels)), levels)
    values = pd.to_numeric(given, errors="coerce").astype(float)
    valid = np.isfinite(values) & (values >= (1 if name == "industry_size" else 0))
    if name == "hires":
        valid &= values % 1 == 0
    return values.where(valid)
