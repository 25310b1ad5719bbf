"""The studies stored in the book's data/results: their files, and whether they still hold."""

from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from svymix.classroom import data_path
from svymix.errors import InputError
from svymix.studies.definitions import STUDIES
from svymix.studies.plan import Plan, make_plan
from svymix.studies.results import read_results
from svymix.studies.runner import run_plan
from svymix.studies.summary import warn_of_failures

TOLERANCE = 1e-3  # relative and absolute; other processors round differently


def stored_plans(name: str) -> list[Plan]:
    """A study has a file for each choice of its named settings. Numbers keep their defaults."""
    choices: dict[str, tuple[Any, ...]] = {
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
            return run_plan(plan, Path(folder) / name)
    table = read_results(data_path(f"results/{name}"))
    for note, value in {"study": plan.name, **plan.settings}.items():
        if table.attrs.get(note) != value:
            raise InputError(
                f"data/results/{name} holds another study. Delete it, and run `make study`."
            )
    if plan.missing_jobs(table):
        raise InputError(f"data/results/{name} is unfinished. Run `make study`.")
    table = table[table["replication"] <= plan.replications]
    warn_of_failures(table, plan.study)
    return table


def check_replication(rows: pd.DataFrame, plan: Plan) -> None:
    """Recompute the one replication that `rows` hold. Raise if any number differs."""
    scenario = {factor: rows[factor].iloc[0] for factor in plan.study.factors}
    replication = rows["replication"].iloc[0]
    live = plan.job(scenario, replication)()
    numbers = plan.study.numbers
    if len(live) != len(rows) or not np.allclose(
        live[numbers], rows[numbers], rtol=TOLERANCE, atol=TOLERANCE, equal_nan=True
    ):
        levels = ", ".join(f"{level} {factor}" for factor, level in scenario.items())
        raise AssertionError(
            f"Replication {replication} of {file_name(plan)} with {levels} is not what is "
            "stored: the code or a library has changed. Delete that file and run `make study`, "
            "redo every study with `make study AFRESH=1`, or set RERUN = True in the chapter."
        )


def recheck_stored(plan: Plan) -> int:
    """Recompute the first stored replication of each scenario, and count the rows that match."""
    first = plan._replace(replications=1).rows_asked_for(load_stored(plan, rerun=False))
    for _, rows in first.groupby(list(plan.study.factors)):
        check_replication(rows, plan)
    return len(first)


def report_match(n_rows: int) -> None:
    print(f"Recomputed {n_rows} estimates and their intervals: all match the stored ones.")
