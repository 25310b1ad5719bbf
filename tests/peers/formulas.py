"""Seeded formulas, the table that they are tried on, and a short description of their columns."""

import random

import numpy as np
import pandas as pd

SEED = 2026
ROWS = 120
LIKERT = ["low", "mid", "high", "all"]

NUMBERS = [
    "x",
    "z",
    "w",
    "`a b`",
    "log(w)",
    "I(x^2)",
    "scale(z)",
    "I(-x^2 + 2^-z * w)",
    "I(k %% 2)",
]
FACTORS = ["f", "h", "factor(k)", "lik"]
BOOLEANS = [
    "b", "I(x > 0)", "I(lik >= 'mid')", "I(f %in% c('p', 'r'))", "I(!b & z < 1 | k == 2)",
    "I(!x > -0.5)", "I(k %in% 2:3)", "I('high' > lik)", "I(k != '1')",
]  # fmt: skip
BASES = [
    "poly(x, 2)", "poly(w, degree = 3)", "poly(z, 2, raw = TRUE)", "bs(w, df = 4)",
    "bs(x, knots = c(-0.5, 0.5), degree = 1)", "bs(z, 3, degree = 2, intercept = T)", "ns(z, 2)",
    "ns(x, knots = 0, Boundary.knots = c(-1, 1))", "ns(w, df = 3, intercept = TRUE)",
]  # fmt: skip
MORE_BASES = [
    "poly(w, 1)", "poly(x, 8)", "bs(x)", "bs(x, df = 7)", "bs(x, knots = c(0, 0, 1))", "ns(x)",
    "bs(x, df = 5, Boundary.knots = c(-1, 1.5))", "bs(z, df = 6, degree = 5)", "ns(z, 6)",
    "ns(x, intercept = TRUE)", "ns(x, 3, Boundary.knots = c(1, -1))", "ns(x / 2, knots = -1:0)",
]  # fmt: skip
NEW_VALUES = [-6.0, -1.0, 0.0, 0.3, 1.5, 2.0, 7.0]
GROUPS = ["g", "g", "g", "m", "g/m", "g:m", "m:g", "g/m/n"]

# Corners that chance seldom reaches. None may be refused.
CHOSEN = [
    f"y ~ {right}"
    for right in (
        "x*z - z:x", "(x + z)*(x + z)", "b:x", "b/x", "0 + b", "x + (0 + b|g)", "f + x %in% f",
        "x + I(k == '1')", "x + I(x > 0 & k == '1')", "0 + x - 0", "x - 1 + 1", "x - (z - 1)",
        "x + (0 + z)", "x*(z - 1)", "(1 + z)*x", "(x + z - 1)^2", "x + z + -x", "-x + z",
        "(x + z) %in% (f + h)", "x*z %in% f", "(f + h)/x", "f/(x + z:w)", "(f + h)/(x:z)",
        "x:z + x:f", "0 + x + x:f", "0 + b + f", "0 + x:f + h", "f:x + f:h", "0 + f:h",
        "(x + f + x:z)^2 - x", "(f + x*z)^2", "(x + z + w)^7", "x + offset(w) + offset( w )",
        "(x + (1|g)) - 1", "(0 + f||g)", "(x*z||g)", "(poly(x, 2)||g)", "(0 + x + b||g/m)",
        "(1|g:m) + (0 + x|m:g)", "(1|g) + (0 + f|g)", "(x|g) + (0 + z + w|g)", "I(2^3^0.5 * x)",
        "I(x - z - w / 2 / w)", "I(-7 %/% w + -x %% 2)", "I((x > 0) + (z > 0))", "I(b == TRUE):x",
    )
]  # fmt: skip


def table():
    rng = np.random.RandomState(SEED)  # whose stream NumPy promises never to change
    columns = {name: rng.normal(size=ROWS).round(3) for name in ("y", "x", "z", "a b")}
    return pd.DataFrame(columns).assign(
        w=rng.uniform(1, 5, ROWS).round(3),
        f=rng.choice(list("pqr"), ROWS),
        h=rng.choice(list("uv"), ROWS),
        k=rng.randint(1, 4, ROWS),
        b=rng.random_sample(ROWS) < 0.5,
        lik=pd.Categorical(rng.choice(LIKERT, ROWS), LIKERT, ordered=True),
        g=rng.randint(0, 5, ROWS),
        m=rng.randint(0, 3, ROWS),
        n=rng.randint(0, 2, ROWS),
    )


def probe():
    """A column's product with this vector stands for all its values."""
    return np.sin(np.arange(1, ROWS + 1) ** 2)


class Generator:
    """Draws from ``random()`` alone, since only its stream is the same in every Python."""

    def __init__(self, seed):
        self.random = random.Random(seed).random

    def pick(self, options):
        return options[int(self.random() * len(options))]

    def variable(self):
        text = self.pick(self.variables)
        if self.random() < 0.1:  # another spelling of the same variable
            return f"`{text}`" if text.isalpha() else text.replace("(", "( ").replace("'", '"')
        return text

    def term(self, depth):
        if depth == 0 or self.random() < 0.35:
            return self.variable()
        if self.random() < 0.12:
            return f"({self.sum(depth - 1, 3)}){self.pick(['^2', '^2', '^3', '**2'])}"
        left, right = (
            f"({self.sum(depth - 1, 2)})" if self.random() < 0.3 else self.term(depth - 1)
            for _ in range(2)
        )
        return left + self.pick([":", ":", "*", "*", "/", " %in% "]) + right

    def sum(self, depth, count, constants=0.03):
        text = self.pick(["0 + ", "-1 + ", "1 + "]) if self.random() < 2 * constants else ""
        text += self.term(depth)
        for _ in range(count - 1):
            if self.random() < constants:
                text += self.pick([" - 1", " + 0", " + 1", " - 0", " + -1", " - (1)"])
            text += self.pick([" + ", " + ", " + ", " - "]) + self.term(depth)
        return text

    def formula(self):
        kinds = [NUMBERS, self.pick([NUMBERS, BASES]), FACTORS, self.pick([FACTORS, BOOLEANS])]
        self.variables = [self.pick(kind) for kind in [*kinds, self.pick([NUMBERS, BOOLEANS])]]
        parts = [self.sum(self.pick([1, 1, 2]), self.pick([1, 2, 3]), constants=0.15)]
        for _ in range(self.pick([0, 0, 1, 1, 2])):
            effects = self.pick(["1", *2 * [self.sum(1, self.pick([1, 2]), constants=0.25)]])
            parts.append(f"({effects} {self.pick(['|', '|', '||'])} {self.pick(GROUPS)})")
        if self.random() < 0.15:
            parts.append(self.pick(["offset(w)", "offset(log(w)) + offset(z)"]))
        if self.random() < 0.15:
            parts.append(parts.pop(0))
        return "y ~ " + " + ".join(parts) + (" - 1" if self.random() < 0.1 else "")


def generate(count, seed=SEED):
    generator = Generator(seed)
    return [generator.formula() for _ in range(count)]
