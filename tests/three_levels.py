"""A synthetic sample of pupils in classes in schools, and its likelihood by brute force."""

import numpy as np
import pandas as pd
from scipy import special, stats

from svymix import Design

FORMULA = "y ~ x + (1|school/class)"
DESIGN = Design("w", {"school": "W", "school:class": "V"})
CUTS = np.array([-1, 0.2, 1.5])


def sample(family="binomial", schools=40, classes=3, pupils=4, sds=(0.7, 0.7), spread=0.4, seed=1):
    """`w3`, `w2` and `w1` are each stage's weight, and `W`, `V` and `w` the overall ones. The
    classes are numbered from 0 in every school, and their sizes vary about `pupils`."""
    rng = np.random.default_rng(seed)
    room = np.repeat(np.arange(schools * classes), rng.integers(1, 2 * pupils, schools * classes))
    school, x = room // classes, rng.normal(size=len(room))
    data = pd.DataFrame({"school": school, "class": room % classes, "room": room, "x": x})
    for name, index in ("w3", school), ("w2", room), ("w1", np.arange(len(room))):
        data[name] = 1 + rng.lognormal(1, spread, index[-1] + 1)[index]
    data = data.eval("W = w3").eval("V = W * w2").eval("w = V * w1")
    eta = 0.5 * x - 0.3
    eta += sds[0] * rng.normal(size=schools)[school] + sds[1] * rng.normal(size=room[-1] + 1)[room]
    data["y"] = {
        "gaussian": lambda: rng.normal(eta),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "binomial": lambda: rng.binomial(1, special.expit(eta)),
        "negative_binomial": lambda: rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
        "ordinal": lambda: np.digitize(rng.logistic(eta), CUTS),
    }[family]()
    return data


def log_density(family, y, eta, values):
    """By SciPy. `values` are the parameters under their names in a summary."""
    if family == "ordinal":
        cuts = np.r_[-np.inf, values.filter(like="cut["), np.inf]
        below = [special.expit(cuts[y + side] - eta) for side in (0, 1)]
        return np.log(np.maximum(below[1] - below[0], 1e-300))
    if family == "gaussian":
        return stats.norm.logpdf(y, eta, values["var(residual)"] ** 0.5)
    if family == "negative_binomial":
        size = values["dispersion"]
        return stats.nbinom.logpmf(y, size, size / (size + np.exp(eta)))
    if family == "poisson":
        return stats.poisson.logpmf(y, np.exp(eta))
    return special.log_expit((2 * y - 1) * eta)


def by_school(family, data, fixed, values, outside=1.0, inside=1.0, nodes=40):
    """Each school's log integral, on Gauss-Hermite nodes that ignore the data. The rows' weights
    are `inside`, and `outside` multiplies each class's log integral. Both are given by row."""
    t, weights = special.roots_hermitenorm(nodes)
    log_chances = np.log(weights / weights.sum())
    v, u = (t * values[f"var(1|{name})"] ** 0.5 for name in ("school", "school:class"))
    eta = np.asarray(fixed) + v[:, None, None] + u[:, None]
    rows = log_density(family, data.y.to_numpy(), eta, values) * np.asarray(inside)
    room = data.groupby(["school", "class"]).ngroup().to_numpy()
    assert (np.diff(room) >= 0).all()
    first = np.unique(room, return_index=True)[1]
    rooms = special.logsumexp(np.add.reduceat(rows, first, -1) + log_chances[:, None], axis=1)
    rooms *= np.broadcast_to(outside, len(data))[first]
    starts = np.unique(data.school.to_numpy()[first], return_index=True)[1]
    return special.logsumexp(np.add.reduceat(rooms, starts, -1) + log_chances[:, None], axis=0)
