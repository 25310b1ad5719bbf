"""`svymix study`: run or resume any study of `svymix.studies.STUDIES`, and print its summary."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from svymix.cli.values import given

if TYPE_CHECKING:
    from svymix.studies.study import Factor, Setting

EXAMPLES = """examples:
  svymix study direct --replications 20 --groups 200 50 --out direct.csv
  svymix study coverage-binomial --replications 50 --out binomial.csv"""


def run(args: argparse.Namespace) -> None:
    from svymix.studies import STUDIES, run_study, summarise

    options = given(args, " ".join(["seed", "workers", "scheduler", *_factors_and_settings()]))
    table = run_study(args.study, args.out, replications=args.replications, **options)
    study = STUDIES[args.study]
    shown = [*study.factors, "method", "parameter", "failed", *study.printed]
    print(summarise(table)[shown].to_string(index=False, float_format="{:.3f}".format))


# fmt: off
def add_flags(parser: argparse.ArgumentParser) -> None:
    """The flags for the keywords that `run_study` names."""
    parser.usage = "%(prog)s STUDY --out FILE.csv [options]"
    add = parser.add_argument
    add("study", metavar="STUDY", help="one of those listed below")
    add("--out", type=Path, required=True, metavar="FILE.csv",
        help="a .csv or .csv.gz file, which is resumed if it exists")
    add("--replications", type=int, metavar="B", help="default: the book's, listed below")
    add("--heterogeneity", metavar="READING",
        help="in the paper's studies, whether the population's extra noise is drawn by group "
             "(the default) or by unit")
    add("--groups", type=int, nargs="+", metavar="G", help="default: the book's, listed below")
    add("--seed", type=int, metavar="S", help="default: 2022")
    add("--workers", type=int, metavar="N", help="processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="instead, a Dask scheduler to run on")
# fmt: on


def add_definitions(parser: argparse.ArgumentParser) -> None:
    """List the studies in the help, and add a flag for each factor or setting that lacks one."""
    from svymix.studies.study import Factor, flag_of, level_type

    parser.epilog = f"studies:\n{_list_of_studies()}\n\n{EXAMPLES}"
    for name, option in _factors_and_settings().items():
        if name not in ("heterogeneity", "groups"):
            parser.add_argument(
                flag_of(name),
                type=level_type(option.allowed),
                nargs="+" if isinstance(option, Factor) else None,
                help=option.help.replace("%", "%%"),  # argparse reads % as a placeholder
            )


def _factors_and_settings() -> "dict[str, Factor | Setting]":
    """Those of every study. The library refuses one that the chosen study does not have."""
    from svymix.studies import STUDIES

    options: dict[str, Factor | Setting] = {}
    for study in STUDIES.values():
        options |= {**study.factors, **study.settings}
    return options


def _list_of_studies() -> str:
    from svymix.studies import STUDIES

    lines = []
    for name, study in STUDIES.items():
        lines += [f"  {name}", f"    {study.description}", f"    {study.replications} replications"]
        for factor in study.factors.values():
            lines[-1] += f"; {factor.help}: {' '.join(map(str, factor.levels))}"
    return "\n".join(lines)
