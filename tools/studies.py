"""Finish, redo or recheck the stored studies. `make study` and `make recheck` run this."""

import argparse
from collections.abc import Sequence

from svymix import cli
from svymix.errors import InputError, check_choice
from svymix.studies import STUDIES
from svymix.studies.plan import Plan
from svymix.studies.stored import file_name, recheck_stored, stored_plans
from tools import RESULTS


def finish(plans: list[Plan], afresh: bool) -> int:
    if afresh:  # all at once, so that a stopped run cannot leave old files among the new
        for plan in plans:
            (RESULTS / file_name(plan)).unlink(missing_ok=True)
    for plan in plans:
        print(file_name(plan), flush=True)
        if status := cli.main([*plan.arguments(), "--out", str(RESULTS / file_name(plan))]):
            if afresh:
                print("The old files are deleted. To resume, leave out --afresh or AFRESH=1.")
            return status
    if not afresh:
        print("Finished studies were kept. To redo them: python -m tools study --afresh")
    return 0


def recheck(plans: list[Plan]) -> int:
    status = 0
    for plan in plans:
        try:
            print(f"{file_name(plan)}: {recheck_stored(plan)} estimates match.", flush=True)
        except (AssertionError, InputError) as error:
            print(f"{file_name(plan)}: {error}", flush=True)
            status = 1
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.studies", description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="default: all")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--afresh", action="store_true", help="delete their files first")
    add("--recheck", action="store_true", help="only recompute each scenario's first replication")
    given = parser.parse_args(arguments)
    try:
        for name in given.studies:
            check_choice("study", name, STUDIES)
    except InputError as error:
        parser.error(str(error))
    plans = [plan for name in given.studies or STUDIES for plan in stored_plans(name)]
    return recheck(plans) if given.recheck else finish(plans, given.afresh)


if __name__ == "__main__":
    raise SystemExit(main())
