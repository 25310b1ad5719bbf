"""The file of a saved fit: a NumPy archive of arrays and a JSON header, so no code is run.

Every later release must open every earlier format. To change it, raise ``FORMAT_VERSION``, and
upgrade older files in ``_read_file``, as ``first_format.py`` and ``_to_third_format`` do.
"""

import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svymix.errors import InputError
from svymix.formula.coding import Coding
from svymix.formula.layout import Layout
from svymix.inference.posterior import Diagnostics
from svymix.results import first_format
from svymix.results.misreadings import warn_if_misread
from svymix.results.prediction import INTERVAL, FactorDraws, Predictor

FORMAT_VERSION = 4


def write(fields: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Store the fields of a ``Fit``."""
    predictor: Predictor = fields["_predictor"]
    header = {
        "format": "svymix fit",
        "version": FORMAT_VERSION,
        "weighting": fields["weighting"],
        "about": fields["_about"],
        "diagnostics": asdict(fields["diagnostics"]),
        "degrees_of_freedom": fields["degrees_of_freedom"],
        "names": fields["_names"],
        "chains": fields["_chains"],
        "formula": predictor.formula,
        "family": predictor.family,
        "coding": asdict(predictor.coding),
        "layout": asdict(predictor.layout),
        "factors": [[factor.name, factor.effects, factor.labels] for factor in predictor.factors],
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header, default=str).encode(), dtype=np.uint8),
        "moments": fields["_moments"],
        "limits": fields["_limits"],
        "draws": fields["_draws"],
        "rows": fields["weights"].index.to_numpy(),
        "weights": fields["weights"].to_numpy(),
    }
    for i, factor in enumerate(predictor.factors):
        arrays[f"effects{i}"] = factor.values
        if factor.widened is not None:
            arrays |= {f"widened{i}": factor.widened, f"follows{i}": factor.follows}
        arrays[f"weights{i}"] = fields["group_weights"][factor.name].to_numpy()

    unfinished = Path(f"{path}.{os.getpid()}.tmp")  # a crash must not destroy an older fit
    try:
        with unfinished.open("wb") as file:
            np.savez(file, **arrays)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of the ``Fit`` that was stored."""
    header, arrays = _read_file(path)
    factors = [
        FactorDraws(
            name,
            effects,
            labels,
            arrays[f"effects{i}"],
            arrays.get(f"widened{i}"),
            arrays.get(f"follows{i}"),
        )
        for i, (name, effects, labels) in enumerate(header["factors"])
    ]
    coding, layout = Coding(**header["coding"]), Layout.from_json(header["layout"])
    if coding.first_format:
        warn_if_misread(header["formula"], coding, layout, header["names"])
    diagnostics = header["diagnostics"] | {"warnings": tuple(header["diagnostics"]["warnings"])}
    return {
        "weighting": header["weighting"],
        "diagnostics": Diagnostics(**diagnostics),
        "degrees_of_freedom": header["degrees_of_freedom"],
        "weights": pd.Series(arrays["weights"], arrays["rows"], name="weight"),
        "group_weights": {
            factor.name: pd.Series(arrays[f"weights{i}"], factor.labels, name="group_weight")
            for i, factor in enumerate(factors)
        },
        "_about": header["about"],
        "_names": header["names"],
        "_moments": arrays["moments"],
        "_limits": arrays["limits"],
        "_draws": arrays["draws"],
        "_chains": header["chains"],
        "_predictor": Predictor(header["formula"], header["family"], coding, factors.copy, layout),
    }


def _read_file(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, brought up to the current format, and the arrays."""
    try:
        with open(path, "rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
        header = json.loads(arrays["header"].tobytes())
        if header["version"] == 1:
            header = first_format.upgrade(header)
        if header["version"] == 2:
            _to_third_format(header, arrays)
        if header["version"] == 3:  # it lacks only the categories of an ordinal response
            header["version"] = 4
        version = header["version"]
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged, or was not written by Fit.save. Check the path."
        ) from error
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than this svymix. Upgrade it."
        )
    return header, arrays


def _to_third_format(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """The fit keeps the intervals that it had. Those of its effects stay unadjusted."""
    header |= {"version": 3, "weighting": header["about"]["Weighting"].partition(",")[0]}
    arrays["limits"] = np.quantile(arrays["draws"][1], INTERVAL, axis=0)
