"""A request to run a study, checked and with its defaults filled in."""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from svymix.errors import InputError, check_choice
from svymix.studies.definitions import STUDIES
from svymix.studies.replication import replicate
from svymix.studies.study import SEED, Level, Scenario, Study, flag_of
from svymix.studies.workers import Job
from svymix.survey.sampling import check_count


class Plan(NamedTuple):
    """Replications 1 to `replications` of each scenario of one study."""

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
        flags: dict[str, list[Level]] = {"replications": [self.replications]}
        flags |= {name: [value] for name, value in self.settings.items()}
        flags |= {**self.levels, "seed": [self.seed]}
        words = ["study", self.name]
        for name, values in flags.items():
            words += [flag_of(name), *map(str, values)]
        return words

    @property
    def scenarios(self) -> list[Scenario]:
        return self.study.scenarios(self.levels)

    def job(self, scenario: Scenario, replication: int) -> Job:
        """A job names its study and holds no data, so it is cheap to send to any worker."""
        options: dict[str, Any] = {**self.settings, **scenario}
        return partial(replicate, self.name, replication=replication, seed=self.seed, **options)

    def missing_jobs(self, table: pd.DataFrame) -> list[Job]:
        """The replications that `table` lacks. Scenarios take turns, so that all grow evenly."""
        done = set(table[self.study.replication_key].itertuples(index=False, name=None))
        return [
            self.job(scenario, replication)
            for replication, scenario in product(range(1, self.replications + 1), self.scenarios)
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
