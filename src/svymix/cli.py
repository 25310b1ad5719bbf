"""The `svymix` command: a thin shell that imports nothing heavy until its arguments are parsed."""

import argparse
import contextlib
import io
import os
import platform
import re
import shutil
import sys
import warnings
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NoReturn

import svymix
from svymix.errors import InputError

RULES: dict[str, tuple[str, dict[str, bool]]] = {
    "sum-weights": ("SumWeights", {}),
    "sum-probabilities": ("SumProbabilities", {}),
    "sum-probabilities-raw": ("SumProbabilities", {"normalise": False}),
    "product-complement": ("ProductComplement", {}),
    "product-complement-raw": ("ProductComplement", {"normalise": False}),
}
FAMILIES = ["poisson", "negative_binomial", "binomial", "gaussian"]
CACHE_BYTES = 500_000_000
FIT_EXAMPLES = """examples:
  Schools were sampled, then pupils:
    svymix fit pisa.sav "score ~ sex + (1|school)" --family gaussian \\
        --weights pupil_weight --group-weights school_weight --reference sex=Male
  Firms were sampled and their industries were not, so a rule weights those:
    svymix fit firms.xlsx "hires ~ region + (1|industry)" --family poisson \\
        --weights w --group-weights sum-weights --group-sizes firms --out table.csv
  No groups, and replicate weights:
    svymix fit adults.csv "smokes ~ age" --family binomial --weights w \\
        --replicates "rep*" --replicate-method fay --rho 0.5"""
STUDY_EXAMPLE = """example:
  svymix study direct --replications 20 --groups 200 50 --out direct.csv"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"svymix: error: {message}. See '{self.prog} --help'.\n")


def _numbers(text: str) -> float | tuple[float, ...]:
    try:
        values = tuple(map(float, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError("give a number, or several between commas") from None
    return values[0] if len(values) == 1 else values


# fmt: off
def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="svymix", description=svymix.__doc__)
    parser.add_argument("--version", action="version", version=f"svymix {svymix.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, text: str, epilog: str, usage: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, epilog=epilog, usage=usage,
                                   formatter_class=argparse.RawDescriptionHelpFormatter)

    fit = command("fit", "Fit a mixed model to a survey file.", FIT_EXAMPLES,
                  "%(prog)s FILE FORMULA --family FAMILY [options]")
    fit.add_argument("file", metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SAS or SPSS, "
                     "zipped or not")
    fit.add_argument("formula", metavar="FORMULA", help='as in lme4, in quotes: "y ~ x + (1|g)"')
    add = fit.add_argument_group("model").add_argument
    add("--family", required=True, choices=FAMILIES, type=lambda s: s.lower().replace("-", "_"))
    add("--reference", action="append", default=[], metavar="COLUMN=LEVEL",
        help="a factor's reference level; repeat for several")
    add("--domain", metavar="COLUMN", help="true for the rows of the subpopulation to fit")
    add("--weighting", choices=["double", "single", "none"], help="default: double")
    add("--scale", choices=["overall", "size"],
        help="scale row weights over the sample (the default, as in the paper) or within groups")
    add("--engine", choices=["auto", "collapsed", "nuts"], help="default: auto")
    add("--variance", choices=["jackknife", "sandwich"], help="default: jackknife")
    add("--priors", choices=["default", "paper"], help="the default is scaled to the data")
    add("--draws", type=int, metavar="N", help="posterior draws to keep")
    add("--seed", type=int, metavar="N", help="the same seed gives the same table")
    add = fit.add_argument_group("design").add_argument
    add("--weights", metavar="COLUMN", help="each row's overall weight")
    add("--conditional-weights", metavar="COLUMN", help="instead, its weight within its group")
    add("--group-weights", action="append", default=[], metavar="[FACTOR=]COLUMN|RULE",
        help=f"a column, or for groups that have no weight a rule: {', '.join(RULES)}. "
             "Repeat with FACTOR= for several grouping factors")
    add("--group-sizes", action="append", default=[], metavar="[FACTOR=]COLUMN",
        help="each group's size in the population, for sum-weights")
    add("--strata", action="append", metavar="COLUMN",
        help="the first stage's strata; repeat for several columns, such as country and stratum")
    add("--psu", action="append", metavar="COLUMN",
        help="primary sampling units, nested in strata; repeat likewise")
    add("--fpc", metavar="COLUMN", help="the stratum's count of PSUs in the population")
    add("--lonely-psu", choices=["error", "certainty", "centre"],
        help="how to treat a stratum with one PSU (default: error)")
    add("--replicates", action="extend", nargs="+", metavar="COLUMN",
        help='replicate weights: a list, or a pattern in quotes such as "w_fstr*"')
    add("--replicate-method", metavar="METHOD",
        help="brr, fay, jackknife (jk1, jkn, jk2), bootstrap or successive_difference")
    add("--rho", type=float, help="Fay's coefficient")
    add("--replicate-scale", type=_numbers, metavar="X[,X...]",
        help="the multiplier of the squared deviations: one for all, or one for each replicate")
    add("--zones", nargs=2, metavar=("ZONE", "HALF"),
        help="instead, make the replicates of TIMSS or PIRLS, as from JKZONE JKREP")
    add("--zone-scheme", choices=["one", "both"],
        help="which halves of a zone get a replicate: both since TIMSS 2015 and PIRLS 2016")
    add = fit.add_argument_group("reading the file (detected unless given)").add_argument
    add("--member", metavar="FILE", help="the file to read from an archive")
    add("--sheet", help="a workbook's sheet, by name or by position from 1")
    add("--header", type=int, metavar="LINE", help="the line of the column names, from 1")
    add("--separator", metavar="CHARACTER", help="such as ';', tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--encoding", help="such as cp1252")
    add("--missing", action="append", default=[], metavar="[COLUMN=]VALUE",
        help="a value that means missing, such as age=99; repeat for several")
    add("--no-labels", action="store_true", help="keep Stata and SPSS codes, not their labels")
    add = fit.add_argument_group("output").add_argument
    add("--unadjusted", action="store_true", help="the pseudo-posterior's own, shorter intervals")
    add("--format", choices=["text", "csv"], default="text", help="what to print (default: text)")
    add("--out", type=Path, metavar="FILE.csv", help="also write the table to a CSV file")
    add("--save", type=Path, metavar="FILE", help="also store the whole fit, for svymix.load")

    add = command("study", "Run or resume one of the paper's simulation studies.", STUDY_EXAMPLE,
                  "%(prog)s STUDY --out FILE.csv [options]").add_argument
    add("study", choices=["direct", "pairwise", "indirect"], help="which study")
    add("--out", type=Path, required=True, metavar="FILE.csv", help="resumed if it exists")
    add("--replications", type=int, metavar="B", help="default: 300")
    add("--heterogeneity", choices=["group", "unit"],
        help="whether the population's extra noise is drawn by group (the default) or by unit")
    add("--groups", type=int, nargs="+", metavar="G",
        help="numbers of groups in the population (default: the paper's)")
    add("--seed", type=int, metavar="S", help="default: 2022")
    add("--workers", type=int, metavar="N", help="processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="instead, a Dask scheduler to run on")
    return parser
# fmt: on


def _given(args: argparse.Namespace, names: str) -> dict[str, Any]:
    """The options that were typed. The library holds the defaults of the rest."""
    return {name: getattr(args, name) for name in names.split() if getattr(args, name) is not None}


def _by_name(flag: str, items: list[str], columns: list[str]) -> dict[str, str]:
    """Split NAME=VALUE items. A bare value, or a column with = in its name, gets the name ''."""
    pairs = [item.split("=", 1) if "=" in item and item not in columns else ("", item)
             for item in items]  # fmt: skip
    found = {name.strip(): value.strip() for name, value in pairs}
    if len(found) < len(items) or ("" in found and len(found) > 1):
        raise InputError(f"To repeat {flag}, give each a different name: {flag} NAME=VALUE.")
    return found


def _column_names(items: list[str] | None, columns: list[str]) -> str | list[str] | None:
    """One name or several. Commas part them too, unless a column has that very name."""
    known = {name.strip().casefold() for name in columns}
    names = []
    for item in items or []:
        names += [item] if item.strip().casefold() in known else item.split(",")
    return names[0] if len(names) == 1 else names or None


def _group_weights(args: argparse.Namespace, columns: list[str]) -> Any:
    sizes = _by_name("--group-sizes", args.group_sizes, columns)
    found: dict[str, Any] = {}
    for factor, text in _by_name("--group-weights", args.group_weights, columns).items():
        # The Python spelling, such as SumWeights(), will do too.
        rule = re.sub(r"_|(?<=[a-z])(?=[A-Z].*\(\)$)", "-", text.removeprefix("rule:"))
        rule = rule.lower().removesuffix("()")
        if rule in RULES and text.lower() in map(str.lower, columns):
            raise InputError(f"{text} is a rule and a column. Write rule:{text} or column:{text}.")
        if rule == "sum-weights":
            found[factor] = svymix.SumWeights(sizes=sizes.pop(factor, None) or sizes.pop("", None))
        elif rule in RULES:
            found[factor] = getattr(svymix, RULES[rule][0])(**RULES[rule][1])
        else:
            found[factor] = text.removeprefix("column:")
    if sizes:
        raise InputError("--group-sizes needs --group-weights sum-weights, for the same factor.")
    return found.get("", found or None)


def _replicates(args: argparse.Namespace, columns: list[str]) -> Any:
    by_columns = _given(args, "replicates replicate_method rho replicate_scale")
    if args.zones or args.zone_scheme:
        if by_columns or not (args.zones and args.zone_scheme):
            raise InputError(
                "Zones need --zones ZONE HALF and --zone-scheme one or both, and no other "
                "replicate option."
            )
        return svymix.Replicates.from_zones(*args.zones, scheme=args.zone_scheme)
    if not (args.replicates and args.replicate_method):
        if by_columns:
            raise InputError("Replicate weights need both --replicates and --replicate-method.")
        return None
    # "w*" is meant to match w1, w2 and so on, not the weight w that they replicate.
    base = {str(name).lower() for name in (args.weights, args.conditional_weights)}
    base |= {text.rpartition("=")[2].lower() for text in args.group_weights}
    names = []
    for pattern in filter(None, map(str.strip, ",".join(args.replicates).lower().split(","))):
        matches = [c for c in columns if c.lower() not in base and fnmatchcase(c.lower(), pattern)]
        if not matches:
            raise InputError(f"--replicates {pattern} matches no column but the weights.")
        names += matches
    columns = list(dict.fromkeys(names))
    return svymix.Replicates(columns, args.replicate_method, args.rho, args.replicate_scale)


def _check_outputs(outputs: list[Path], source: Path) -> None:
    """Find out now, not after a long fit, that a result could not be written."""
    for i, path in enumerate(outputs):
        for other in (source, *outputs[:i]):
            both_exist = path.exists() and other.exists()
            if path.resolve() == other.resolve() or (both_exist and path.samefile(other)):
                raise InputError(f"Writing {path} would overwrite {other}. Choose another name.")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"Cannot write {path}. Name a file in a folder that exists.")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"No permission to write {path}. Choose another place.")


def _compilation_cache() -> Path | None:
    """Let JAX, which only NUTS imports, reuse what it compiled in earlier runs."""
    from platformdirs import user_cache_path

    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    with contextlib.suppress(OSError, RuntimeError):
        # Machine code suits one machine, and a home folder may serve several.
        folder = user_cache_path("svymix", appauthor=False) / f"jax-{platform.node()}"
        for path in (folder.parent, folder):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            about = path.stat()
            if os.name == "posix" and (about.st_uid != os.getuid() or about.st_mode & 0o022):
                return None  # never run code that others could have put there
        if sum(entry.stat().st_size for entry in folder.iterdir()) > CACHE_BYTES:
            shutil.rmtree(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        return folder
    return None


@contextlib.contextmanager
def _plain_warnings(cache: Path | None) -> Iterator[None]:
    """Show each warning as one line. A damaged cache is not the user's concern: start it afresh."""
    damaged = False

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        nonlocal damaged
        if "persistent compilation cache" in str(message):
            damaged = True
        else:
            print("svymix: warning:", *_as_flags(str(message)).split(), file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", svymix.SvymixWarning)
        warnings.showwarning = show
        yield
    if damaged and cache:
        shutil.rmtree(cache, ignore_errors=True)


def _csv(table: Any) -> str:
    """An apostrophe stops a spreadsheet from running a label as a formula."""
    table = table.rename(index=lambda s: f"'{s}" if s.lstrip().startswith(tuple("=+-@")) else s)
    return table.to_csv(index_label=table.index.name or "parameter", lineterminator="\n")


def _fit(args: argparse.Namespace) -> None:
    _check_outputs([path for path in (args.out, args.save) if path], Path(args.file).expanduser())
    if not all("=" in item for item in args.reference):
        raise InputError("Write --reference COLUMN=LEVEL, such as --reference region=South.")
    missing: dict[str, list[str]] = {}
    for column, _, value in (item.rpartition("=") for item in args.missing):
        missing.setdefault(column or "*", []).append(value)
    layout = _given(args, "member sheet header separator decimal encoding")
    data = svymix.read_table(args.file, missing=missing, labels=not args.no_labels, **layout)
    columns = list(map(str, data.columns))
    design = svymix.Design(
        group_weights=_group_weights(args, columns),
        replicates=_replicates(args, columns),
        strata=_column_names(args.strata, columns),
        psu=_column_names(args.psu, columns),
        **_given(args, "weights conditional_weights fpc lonely_psu"),
    )
    fit = svymix.fit(
        args.formula,
        data,
        design,
        priors="paper" if args.priors == "paper" else None,
        reference=_by_name("--reference", args.reference, []) or None,
        **_given(args, "family domain weighting scale engine variance draws seed"),
    )
    table = fit.summary(adjusted=not args.unadjusted)
    if args.save:
        fit.save(args.save)
    if args.out:
        args.out.write_text(_csv(table), encoding="utf-8")
    if args.format == "csv":
        print(_csv(table), end="")
    elif args.unadjusted:
        overview = repr(fit).partition("\n\n")[0]
        print(re.sub(r"(?m)^(Intervals: +).*", r"\1unadjusted, so often too short", overview))
        print(f"\n{table.round({'ess': 0}).to_string(float_format='{:.5g}'.format)}")
    else:
        print(repr(fit).replace("scale='size'", "--scale size"))


def _as_flags(message: str) -> str:
    """Respell the library's advice, such as lonely_psu='centre', for the command line."""
    message = re.sub(
        r"strata=\[([^]]*)\]", lambda found: "--strata " + found[1].replace("', '", ","), message
    )
    options = r"\b(lonely_psu|psu|weighting|scale|engine|variance)='([^']*)'"
    return re.sub(options, lambda found: f"--{found[1].replace('_', '-')} {found[2]}", message)


def _study(args: argparse.Namespace) -> None:
    from svymix.studies import run_study, summarise

    settings = _given(args, "replications heterogeneity groups seed workers scheduler")
    table = run_study(args.study, args.out, **settings)
    shown = ["groups", "method", "parameter", "failed", "bias", "bias_se", "rmse", "coverage"]
    print(summarise(table)[shown].to_string(index=False, float_format="{:.3f}".format))


def main(argv: list[str] | None = None) -> int:
    """Run the command. The status is 0, or 2 for bad input, or 130 after Ctrl-C."""
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console's code page may lack a label's letters
        as_csv = getattr(args, "format", None) == "csv"
        sys.stdout.reconfigure(encoding="utf-8" if as_csv else None, errors="backslashreplace")
    fitting = args.command == "fit"
    try:
        with _plain_warnings(_compilation_cache() if fitting else None):
            (_fit if fitting else _study)(args)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; this keeps Python's own last flush quiet too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}."
        elif "group_weights=" in message:  # the library's advice is in Python
            message += " Here, write --group-weights COLUMN or RULE; --help lists the rules."
        message = _as_flags(message)
        print(f"svymix: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        resume = "" if fitting else " Run the same command to resume."
        print(f"\nsvymix: stopped.{resume}", file=sys.stderr)
        return 130
    return 0
