"""One replication of a study: a population, its two samples, and every method's fit."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple
from zlib import crc32

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

import svymix
from svymix.errors import check_choice
from svymix.studies.populations import paper_population, paper_sample
from svymix.survey.design import Design
from svymix.survey.rules import ProductComplement, SumProbabilities, SumWeights
from svymix.survey.sampling import check_count, joint_probabilities

FORMULA = "y ~ x1 + (1|group)"
PARAMETERS = ["Intercept", "x1", "var(1|group)"]
COLUMNS = ["groups", "replication", "method", "parameter"]
COLUMNS += ["estimate", "truth", "lower", "upper", "status"]
DRAWS = 400


class Study(NamedTuple):
    design: str
    groups: tuple[int, ...]
    methods: tuple[str, ...]


GROUP_RULES = {
    "sum-weights-known": SumWeights(sizes="group_size"),
    "sum-probabilities": SumProbabilities(),
    "sum-probabilities-raw": SumProbabilities(normalise=False),
    "product-complement": ProductComplement(),
    "product-complement-raw": ProductComplement(normalise=False),
}
STUDIES = {
    "direct": Study("direct", (1250, 500, 200, 100, 50), ("single", "double", "srs")),
    "pairwise": Study(
        "direct", (1250, 500), ("double", "srs", "pairwise-paper", "pairwise-adaptive")
    ),
    "indirect": Study("indirect", (1250, 500, 200, 100, 50), ("single", "srs", *GROUP_RULES)),
}
_ONE_AT_A_TIME = threading.Lock()


def replicate(
    study: str, groups: int, replication: int, *, heterogeneity: str = "group", seed: int = 2022
) -> pd.DataFrame:
    """Compute one replication's rows of a study's table. Replications count from 1.

    The rows depend on the arguments alone. They repeat exactly on one machine. Elsewhere the
    arithmetic rounds differently, so compare with `np.allclose(..., rtol=1e-3, atol=1e-3)`.
    Another NumPy version may change the random streams themselves.

    >>> replicate("direct", 200, 1)["method"].unique().tolist()
    ['single', 'double', 'srs']
    """
    check_choice("study", study, STUDIES)
    for name, value, least in (
        ("groups", groups, 1),
        ("replication", replication, 1),
        ("seed", seed, 0),
    ):
        check_count(name, value, least)
    design, _, methods = STUDIES[study]

    def stream(purpose: str) -> int:
        """A seed for each purpose, so that no result depends on what was computed before it."""
        key = (groups, replication, crc32(f"{study} {heterogeneity} {purpose}".encode()))
        return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0] // 2)

    population = paper_population(
        groups, design, heterogeneity=heterogeneity, seed=stream("population")
    )
    informative = paper_sample(population, design, seed=stream("informative sample"))
    simple = paper_sample(population, design, informative=False, seed=stream("simple sample"))
    pairs = cache(partial(joint_probabilities, population, informative, "group", size="x2"))

    def estimate(method: str) -> np.ndarray:
        """Estimates and the ends of their intervals, as three lines."""
        # Under indirect sampling even `single` and `srs` name a rule. It gives them no weights,
        # but tells the intervals that rows were sampled, not groups.
        rule = GROUP_RULES.get(method, GROUP_RULES["sum-weights-known"])
        plan = Design(
            weights="weight", group_weights="group_weight" if design == "direct" else rule
        )
        if method.startswith("pairwise-"):
            quadrature = method.removeprefix("pairwise-")
            result = svymix.pairwise(
                FORMULA, informative, plan, family="poisson", quadrature=quadrature, pairs=pairs()
            )
            if not result.mle_retvals["converged"]:
                raise RuntimeError("The optimiser did not converge.")
            return np.column_stack([result.params[PARAMETERS], result.conf_int().loc[PARAMETERS]]).T
        data = {"census": population, "srs": simple}.get(method, informative)
        fit = svymix.fit(
            FORMULA,
            data,
            None if method == "census" else plan,
            family="poisson",
            weighting={"census": "none", "srs": "none", "single": "single"}.get(method, "double"),
            draws=DRAWS,
            seed=stream(method),
            progress=False,
        )
        table = fit.summary(adjusted=method != "census")
        return np.array([table[name].to_numpy() for name in ("mean", "lower", "upper")])[
            :, table.index.get_indexer(PARAMETERS)
        ]

    rows = []
    with _one_thread():
        (truth, _, _), census = _attempt(partial(estimate, "census"))
        for method in methods:
            (value, lower, upper), status = _attempt(partial(estimate, method))
            if census.startswith("failed") or (census != "ok" and status == "ok"):
                status = census.replace(": ", ": in the census fit: ", 1)
            for parameter, *numbers in zip(PARAMETERS, value, truth, lower, upper, strict=True):
                stored = [float(f"{number:.6g}") for number in numbers]
                rows.append([groups, replication, method, parameter, *stored, status])
    return pd.DataFrame(rows, columns=COLUMNS)


def _attempt(estimate: Callable[[], np.ndarray]) -> tuple[np.ndarray, str]:
    """Run one fit, and turn its first warning or its failure into a status of one line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")  # deprecations and the like say nothing of this fit
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # pyparsing's are UserWarnings too
        try:
            values = estimate()
            if not np.isfinite(values).all():
                raise FloatingPointError("An estimate or an interval is not finite.")
            status = f"warning: {caught[0].message}" if caught else "ok"
        except (ImportError, MemoryError, OSError):
            raise  # the machine's trouble, which must not be stored as the method's
        except Exception as error:
            values, status = np.full((3, 3), np.nan), f"failed: {type(error).__name__}: {error}"
    # A '#' would start a comment for most CSV readers.
    return values, " ".join(status.replace("#", "").split())


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded before it can be found)

    return ThreadpoolController()


@contextmanager
def _one_thread() -> Iterator[None]:
    """Use one core, so that workers do not compete and sums run in one order everywhere.

    These settings and the record of warnings belong to the whole process, so threads take turns.
    """
    with _ONE_AT_A_TIME, _thread_pools().limit(limits=1):
        before = os.environ.get("SVYMIX_THREADS")
        os.environ["SVYMIX_THREADS"] = "1"
        try:
            yield
        finally:
            del os.environ["SVYMIX_THREADS"]
            if before is not None:
                os.environ["SVYMIX_THREADS"] = before
