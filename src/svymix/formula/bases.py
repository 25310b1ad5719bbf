"""Polynomials and splines with the columns of R's ``poly``, ``bs`` and ``ns``."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from svymix.errors import InputError, warn
from svymix.formula.terms import MAX_COLUMNS

MAX_DEGREE = 25  # beyond this, rounding spoils a polynomial
CUBIC = 3

# Each function's arguments, in the order in which they may be given without their names.
ARGUMENTS = {
    "poly": ("x", "degree", "raw"),
    "bs": ("x", "df", "knots", "degree", "intercept", "Boundary.knots"),
    "ns": ("x", "df", "knots", "intercept", "Boundary.knots"),
}

Options = dict[str, list[Any]]  # each argument but x, as a vector


@dataclass(frozen=True)
class Basis:
    """All that is needed to make the same columns for new rows."""

    function: str
    degree: int
    intercept: bool = False
    knots: list[float] = field(default_factory=list)  # with the boundary knots, at either end
    recurrence: list[list[float]] = field(default_factory=list)  # empty for raw powers

    @property
    def width(self) -> int:
        if self.function == "poly":
            return self.degree
        constraints = 2 if self.function == "ns" else 0
        return len(self.knots) - 2 + self.degree + self.intercept - constraints

    def columns(self, x: np.ndarray, text: str) -> np.ndarray:
        """A columns x rows matrix."""
        if self.function == "poly":
            return self._polynomials(x)
        from scipy.interpolate import BSpline  # slow to import, and few fits need it

        low, high = self.knots[0], self.knots[-1]
        padded = np.r_[[low] * self.degree, self.knots, [high] * self.degree]
        # The B-splines add up to 1, so without an intercept the first is left out.
        chosen = np.eye(len(padded) - self.degree - 1)[:, 0 if self.intercept else 1 :]
        splines = BSpline(padded, chosen, self.degree)
        inside = np.clip(x, low, high)
        if self.function == "bs":
            if outside := np.count_nonzero(x != inside):
                warn(
                    f"In {outside:,} rows, {text} is beyond its boundary knots, {low:g} and "
                    f"{high:g}. There it follows the last polynomial piece, which can swing widely."
                )
            return splines(x).T
        # Natural splines: the combinations with no curvature at the boundary, and straight beyond.
        curvature = splines([low, high], nu=2).T + 0.0  # a -0.0 would turn a column's sign
        natural = np.linalg.qr(curvature, mode="complete")[0][:, 2:]
        return ((splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)) @ natural).T

    def _polynomials(self, x: np.ndarray) -> np.ndarray:
        if not self.recurrence:
            return x ** np.arange(1, self.degree + 1)[:, None]
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.recurrence[0][1])]
        for shift, previous_length, length in self.recurrence:
            columns.append(((x - shift) * columns[-1] - previous_length * columns[-2]) / length)
        return np.array(columns[2:])


def _recurrence(x: np.ndarray, degree: int) -> list[list[float]]:
    """The three-term recurrence of the polynomials that are orthonormal over the fitted rows."""
    steps, length = [], float(np.sqrt(len(x)))
    previous, current = np.zeros(len(x)), np.full(len(x), 1 / length)
    for _ in range(degree):
        shift = float(x @ current**2)
        following = (x - shift) * current - length * previous
        steps.append([shift, length, length := float(np.linalg.norm(following))])
        previous, current = current, following / length
    return steps


def _whole(text: str, options: Options, name: str, default: int, largest: int) -> int:
    match options.get(name, [float(default)]):
        case [float(value)] if value.is_integer() and 1 <= value <= largest:
            return int(value)
    raise InputError(f"In {text}, {name} must be a whole number from 1 to the limit of {largest}.")


def _flag(text: str, options: Options, name: str) -> bool:
    if options.get(name, [False]) not in ([True], [False]):
        raise InputError(f"In {text}, {name} must be TRUE or FALSE.")
    return options.get(name) == [True]


def _places(text: str, options: Options, name: str) -> list[float]:
    places = options[name]
    if not all(isinstance(place, float) and np.isfinite(place) for place in places):
        raise InputError(f"In {text}, {name} must be numbers, as in {name}=c(20, 60).")
    return sorted(places)


def learn_basis(function: str, x: np.ndarray, options: Options, text: str) -> Basis:
    """Check a call's options, and choose its basis from the fitted rows."""
    degree = _whole(text, options, "degree", 1 if function == "poly" else CUBIC, MAX_DEGREE)
    if function == "poly":
        if _flag(text, options, "raw"):
            return Basis(function, degree)
        if degree >= (distinct := len(np.unique(x))):
            raise InputError(f"{text} has only {distinct} distinct values. Use a lower degree.")
        return Basis(function, degree, recurrence=_recurrence(x, degree))

    intercept = _flag(text, options, "intercept")
    boundary = [float(x.min()), float(x.max())]
    if "Boundary.knots" in options:
        boundary = _places(text, options, "Boundary.knots")
    within = x[(boundary[0] <= x) & (x <= boundary[-1])] if boundary else x
    if len(boundary) != 2 or boundary[0] == boundary[1] or not len(within):
        raise InputError(f"{text} needs two different boundary knots, with values between them.")
    fewest = Basis(function, degree, intercept, boundary).width
    df = _whole(text, options, "df", fewest, MAX_COLUMNS)
    if "knots" in options:
        inner = _places(text, options, "knots")
    else:
        if df < fewest:
            warn(f"In {text}, df is too small, so {fewest} is used.")
        shares = np.linspace(0, 1, max(df - fewest, 0) + 2)[1:-1]
        inner = np.quantile(within, shares).tolist()
    if inner and not boundary[0] < inner[0] <= inner[-1] < boundary[1]:
        raise InputError(
            f"In {text}, the knots run from {inner[0]:g} to {inner[-1]:g}, and must lie strictly "
            f"between {boundary[0]:g} and {boundary[1]:g}. Lower df, or choose them: knots=c(...)."
        )
    return Basis(function, degree, intercept, [boundary[0], *inner, boundary[1]])
