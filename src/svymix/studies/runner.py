"""Run the replications that a study's file lacks, saving each as it finishes."""

import os
import platform
import shlex
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from tqdm.auto import tqdm

from svymix.errors import InputError, check_choice
from svymix.studies import results
from svymix.studies.definitions import STUDIES
from svymix.studies.locking import locked
from svymix.studies.replication import replicate
from svymix.studies.study import SEED, Level, Study
from svymix.studies.summary import warn_of_failures
from svymix.studies.workers import Job, as_finished, open_executor
from svymix.survey.sampling import check_count

LIBRARIES = ("svymix", "numpy", "scipy", "pandas")  # every study's numbers depend on these


def run_study(
    study: str,
    out: str | Path,
    *,
    replications: int | None = None,
    heterogeneity: str | None = None,
    groups: Sequence[int] | None = None,
    seed: int = SEED,
    workers: int | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Run a study, such as `direct` or `coverage-poisson`, and return the rows asked for.

    `out` is a .csv or .csv.gz file. Replications that it already holds are kept, so the same call
    resumes a stopped study, and more `replications` or `groups` extend a finished one. By default
    both are those of the book. The paper's three studies take `heterogeneity`, by default
    "group". A study with other settings or factors takes them as keywords.

    A fit that fails does not stop the study. Its rows are kept, with the reason in `status`, and
    a warning counts the failures.

    Work goes to one of: `workers` new processes (by default one a core; 1 means this process),
    your own `executor`, or the Dask `scheduler` at an address. The table is the same on each.
    """
    options |= {"heterogeneity": heterogeneity, "groups": groups}
    plan = make_plan(study, replications, seed, **options)
    check_count("workers", 1 if workers is None else workers)
    if sum(choice is not None for choice in (workers, executor, scheduler)) > 1:
        raise InputError("Give only one of workers, executor and scheduler.")

    with ExitStack() as stack:
        path = _claim_file(out, stack)
        table = results.resume(path, plan.preamble())
        if jobs := plan.missing_jobs(table):
            executor = stack.enter_context(open_executor(len(jobs), workers, executor, scheduler))
            _note_provenance(table, plan, path)
            results.rewrite(path, table)  # clears any cut line, so that appending is safe
            _run_and_append(jobs, executor, plan, path)
            table = results.read_results(path)
        results.rewrite(path, table)  # in order, whichever worker finished first

    table = plan.rows_asked_for(table)
    warn_of_failures(table, plan.study)
    return table


class Plan(NamedTuple):
    """What one run is asked for, checked and with the defaults filled in."""

    name: str
    replications: int
    seed: int
    settings: dict[str, Level]
    levels: dict[str, list[Level]]  # of each factor

    @property
    def study(self) -> Study:
        return STUDIES[self.name]

    def preamble(self) -> dict[str, Level]:
        """What a file must agree on, if this run is to add rows to it."""
        return {"study": self.name, **self.settings, "seed": self.seed, **self.study.constants}

    def arguments(self) -> list[str]:
        """The arguments of `svymix` that ask for the same, but for `--out`."""
        settings = {name: [value] for name, value in self.settings.items()}
        flags = {"replications": [self.replications], **settings, **self.levels}
        words = ["study", self.name]
        for name, values in (flags | {"seed": [self.seed]}).items():
            words += [f"--{name.replace('_', '-')}", *map(str, values)]
        return words

    def missing_jobs(self, table: pd.DataFrame) -> list[Job]:
        """The replications that `table` lacks. Scenarios take turns, so that all grow evenly."""
        done = set(table[self.study.replication_key].itertuples(index=False, name=None))
        scenarios = self.study.scenarios(self.levels)
        job = partial(replicate, self.name, seed=self.seed, **self.settings)
        return [
            partial(job, replication=replication, **scenario)
            for replication in range(1, self.replications + 1)
            for scenario in scenarios
            if (*scenario.values(), replication) not in done
        ]

    def rows_asked_for(self, table: pd.DataFrame) -> pd.DataFrame:
        wanted = table["replication"] <= self.replications
        for name, levels in self.levels.items():
            wanted &= table[name].isin(levels)
        return table[wanted].reset_index(drop=True)


def make_plan(name: str, replications: int | None = None, seed: int = SEED, **options: Any) -> Plan:
    """Check a request. With only its name and settings, this is the plan of a stored study."""
    check_choice("study", name, STUDIES)
    study = STUDIES[name]
    replications = study.replications if replications is None else replications
    check_count("replications", replications)
    check_count("seed", seed, least=0)
    study.check_options(options)
    settings, levels = study.chosen_settings(options), study.chosen_levels(options)
    if not study.scenarios(levels):
        raise InputError(f"No method of {name} applies to {levels}. Choose other levels.")
    return Plan(name, replications, seed, settings, levels)


def _claim_file(out: str | Path, stack: ExitStack) -> Path:
    """Make the file's folder, and keep other runs off the file until `stack` closes."""
    path = Path(out).expanduser().resolve()
    if not path.name.lower().endswith((".csv", ".csv.gz")):
        raise InputError(f"Cannot write a study to {out}. End the name in .csv or .csv.gz.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        stack.enter_context(locked(path))
    except OSError as error:
        raise InputError(f"Cannot write {out}: {error}. Choose another file.") from None
    return path


def _note_provenance(table: pd.DataFrame, plan: Plan, path: Path) -> None:
    """Add this run's command and library versions to those of earlier runs, unless they repeat."""
    versions = [f"{name} {version(name)}" for name in (*LIBRARIES, *plan.study.libraries)]
    notes = {
        "command": shlex.join(["svymix", *plan.arguments(), "--out", path.name]),
        "versions": ", ".join([f"python {platform.python_version()}", *versions]),
    }
    for name, note in notes.items():
        lines = [*table.attrs.get(name, []), " ".join(note.splitlines())]
        table.attrs[name] = list(dict.fromkeys(lines))


def _run_and_append(jobs: list[Job], executor: Executor | None, plan: Plan, path: Path) -> None:
    total = plan.replications * len(plan.study.scenarios(plan.levels))
    quiet = os.environ.get("SVYMIX_PROGRESS") == "0"
    with (
        closing(as_finished(jobs, executor)) as finished,
        tqdm(desc=plan.name, total=total, initial=total - len(jobs), disable=quiet) as bar,
    ):
        for rows in finished:
            results.append(path, rows)
            bar.update()
