"""The studies stored in the book's data/results: their files, and whether they still hold."""

from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from svymix.classroom import data_path
from svymix.errors import InputError
from svymix.studies.definitions import STUDIES
from svymix.studies.replication import replicate
from svymix.studies.results import read_results
from svymix.studies.runner import Plan, make_plan, run_study
from svymix.studies.summary import warn_of_failures

TOLERANCE = 1e-3  # relative and absolute; other processors round differently


def stored_plans(name: str) -> list[Plan]:
    """A study has a file for each choice of its named settings. Numbers keep their defaults."""
    choices = {
        option: setting.allowed
        for option, setting in STUDIES[name].settings.items()
        if not isinstance(setting.allowed, range)
    }
    combinations = (
        dict(zip(choices, values, strict=True)) for values in product(*choices.values())
    )
    return [make_plan(name, **settings) for settings in combinations]


def file_name(plan: Plan) -> str:
    """Such as direct-group.csv.gz, or coverage-poisson.csv.gz."""
    return "-".join(map(str, [plan.name, *plan.settings.values()])) + ".csv.gz"


def load_stored(plan: Plan, rerun: bool) -> pd.DataFrame:
    """A stored file's rows, up to the plan's last replication. `rerun` computes them afresh."""
    name = file_name(plan)
    if rerun:
        with TemporaryDirectory() as folder:
            return run_study(plan.name, Path(folder) / name, **plan.settings)
    table = read_results(data_path(f"results/{name}"))
    for note, value in {"study": plan.name, **plan.settings}.items():
        if table.attrs.get(note) != value:
            raise InputError(f"data/results/{name} holds another study. Run `make study AFRESH=1`.")
    if plan.missing_jobs(table):
        raise InputError(f"data/results/{name} is unfinished. Run `make study`.")
    table = table[table["replication"] <= plan.replications]
    warn_of_failures(table, plan.study)
    return table


def check_replication(rows: pd.DataFrame, plan: Plan) -> None:
    """Recompute the one replication that `rows` hold. Raise if any number differs."""
    key = rows.iloc[0][plan.study.replication_key].to_dict()
    live = replicate(plan.name, seed=plan.seed, **plan.settings, **key)
    numbers = plan.study.numbers
    if len(live) != len(rows) or not np.allclose(
        live[numbers], rows[numbers], rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True
    ):
        scenario = ", ".join(f"{key[factor]} {factor}" for factor in plan.study.factors)
        raise AssertionError(
            f"Replication {key['replication']} of {file_name(plan)} with {scenario} is not what is "
            "stored: the code or a library has changed. Delete that file and run `make study`, "
            "redo every study with `make study AFRESH=1`, or set RERUN = True in the chapter."
        )


def report_match(n_rows: int) -> None:
    print(f"Recomputed {n_rows} estimates and their intervals: all match the stored ones.")
