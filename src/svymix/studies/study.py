"""What the definition of a study holds.

A *factor*, such as the number of groups, varies within a study's file and has a column there.
A *scenario* is one level of each factor. A *setting* has one value for the whole file.
Each factor and setting is also a keyword of `run_study` and a flag of `svymix study`.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svymix.errors import InputError, check_choice
from svymix.survey.sampling import check_count

SEED = 2022  # of every stored study; the year of the paper
NUMBERS = ["estimate", "truth", "lower", "upper"]

Level = int | str
Allowed = range | tuple[str, ...]  # whole numbers, or names
Scenario = dict[str, Level]


class Factor(NamedTuple):
    levels: tuple[Level, ...]  # those that are run unless others are asked for
    allowed: Allowed
    help: str


class Setting(NamedTuple):
    default: Level
    allowed: Allowed
    help: str


class Comparison(NamedTuple):
    """A method's fit to a sample, and the census values that it aims at.

    Neither is computed yet. The runner calls them, so that it can record a warning or a failure
    and go on. Both results are indexed by parameter. Methods that share a `census` function
    share one call of it.
    """

    estimate: Callable[[], pd.DataFrame]  # `mean`, `lower`, `upper` and any extra columns
    census: Callable[[], pd.Series]


class Study(NamedTuple):
    """The definition of a study. `definitions/coverage.py` has short examples."""

    description: str
    # Draws one replication's data, and returns a Comparison for each method. Its keywords are
    # `replication`, `seed`, each factor and each setting, and it must depend on these alone.
    simulate: Callable[..., Mapping[str, Comparison]]
    # Lists a scenario's methods, each with the parameters to store. Its keywords are the factors.
    # A scenario with no methods is skipped, so the factors need not be fully crossed.
    methods: Callable[..., Mapping[str, Sequence[str]]]
    factors: Mapping[str, Factor]
    replications: int  # of each scenario, in the stored file
    settings: Mapping[str, Setting] = {}
    constants: Mapping[str, Level] = {}  # noted in the file; one with other values is refused
    extra_columns: tuple[str, ...] = ()  # further numbers to store from each estimate, as `sd`
    libraries: tuple[str, ...] = ()  # whose versions to note, beside NumPy, SciPy and pandas
    printed: tuple[str, ...] = ("bias", "bias_se", "rmse", "coverage")  # columns of `summarise`

    @property
    def replication_key(self) -> list[str]:
        """The columns that say which replication a row belongs to."""
        return [*self.factors, "replication"]

    @property
    def numbers(self) -> list[str]:
        return [*NUMBERS, *self.extra_columns]

    @property
    def columns(self) -> dict[str, type]:
        """The columns of the study's table, in order, with their types."""
        return {
            **{name: level_type(factor.allowed) for name, factor in self.factors.items()},
            **{"replication": int, "method": str, "parameter": str},
            **dict.fromkeys(self.numbers, float),
            "status": str,
        }

    def check_options(self, given: Mapping[str, Any]) -> None:
        """Refuse a value for a factor or a setting that this study does not have."""
        known = [*self.settings, *self.factors]
        for name, value in given.items():
            if value is not None and name not in known:
                raise InputError(
                    f"This study has no {name} to choose. Leave it out. "
                    f"Its own options are: {', '.join(known)}."
                )

    def chosen_settings(self, given: Mapping[str, Any]) -> dict[str, Level]:
        """Each setting's value: the one given, or else its default."""
        values = {}
        for name, setting in self.settings.items():
            values[name] = setting.default if given.get(name) is None else given[name]
            check_level(name, values[name], setting.allowed)
        return values

    def chosen_levels(self, given: Mapping[str, Any]) -> dict[str, list[Level]]:
        """Each factor's levels, in the file's order: those given, or else its defaults."""
        levels = {}
        for name, factor in self.factors.items():
            asked = factor.levels if given.get(name) is None else given[name]
            values = np.ravel(asked).tolist()
            for value in values or [asked]:  # an empty list is refused too
                check_level(name, value, factor.allowed)
            levels[name] = in_order(values, factor.allowed)
        return levels

    def scenarios(self, levels: Mapping[str, Sequence[Level]]) -> list[Scenario]:
        """Every combination of the factors' levels to which some method applies."""
        crossed = (dict(zip(levels, values, strict=True)) for values in product(*levels.values()))
        return [scenario for scenario in crossed if self.methods(**scenario)]


def flag_of(name: str) -> str:
    """How `svymix study` spells a factor or a setting."""
    return "--" + name.replace("_", "-")


def level_type(allowed: Allowed) -> type:
    return int if isinstance(allowed, range) else str


def check_level(name: str, value: object, allowed: Allowed) -> None:
    if isinstance(allowed, range):
        check_count(name, value, allowed[0], allowed[-1])
    else:
        check_choice(name, value, allowed)


def in_order(levels: Sequence[Any], allowed: Allowed) -> list[Level]:
    """The distinct levels: numbers from the largest down, as in the paper, and names as defined."""
    if isinstance(allowed, range):
        return sorted(set(levels), reverse=True)
    return sorted(set(levels), key=allowed.index)
