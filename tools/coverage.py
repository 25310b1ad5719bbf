"""`svymix study coverage-STUDY`, which by default writes to the book's data/results.

That command's other flags may follow STUDY. The same command resumes a stopped run.
"""

import argparse
from collections.abc import Sequence

from svymix import cli
from tools import RESULTS


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.coverage", description=__doc__)
    parser.add_argument("study", help="such as poisson; `svymix study --help` lists them")
    parser.add_argument("--replications", help="default: as many as the book stores")
    parser.add_argument("--groups", nargs="+", help="default: those of the book")
    parser.add_argument("--out", help="default: data/results/coverage-STUDY.csv.gz")
    given, flags = parser.parse_known_args(arguments)
    name = f"coverage-{given.study}"
    flags += ["--out", given.out or str(RESULTS / f"{name}.csv.gz")]
    if given.replications is not None:
        flags += ["--replications", given.replications]
    if given.groups is not None:
        flags += ["--groups", *given.groups]
    return cli.main(["study", name, *flags])


if __name__ == "__main__":
    raise SystemExit(main())
