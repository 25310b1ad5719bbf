"""Fixed-size samples with probability proportional to size (PPS), in one stage or two.

Inclusion probabilities are exact. A single or first stage is a systematic sample of a shuffled
frame. A second stage follows Sampford (1967), whose joint probabilities are exact as well.
A sample is a pandas frame. If drawn from a polars frame or a pyarrow Table, its index holds the
rows' positions there.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from svymix.errors import InputError, first_few
from svymix.files.frames import as_frame, plain

__all__ = ["draw_sample", "draw_two_stage", "inclusion_probabilities", "joint_probabilities"]

Seed = int | Sequence[int] | np.random.Generator | None


def inclusion_probabilities(sizes: ArrayLike, n: int) -> np.ndarray:
    """Probabilities proportional to `sizes` that sum to `n`. Any that reach 1 are held there.

    >>> inclusion_probabilities([1, 1, 2, 20], n=2).tolist()
    [0.25, 0.25, 0.5, 1.0]
    """
    values = _checked_sizes(plain(pd.Series(sizes, name="sizes")))
    check_count("n", n, most=len(values))
    return _proportional(values[None], np.array([n]))[0]


def draw_sample(
    frame: pd.DataFrame, n: int, *, size: str | None = None, seed: Seed = None
) -> pd.DataFrame:
    """Draw `n` rows by the column `size`, or a simple random sample without one.

    The rows keep their order and index, and gain `weight`: one over the inclusion probability.

    >>> firms = pd.DataFrame({"staff": [1, 1, 1, 1, 20]})
    >>> draw_sample(firms, 2, size="staff", seed=1)["weight"].tolist()
    [4.0, 1.0]
    """
    frame = as_frame(frame)
    check_count("n", n, most=len(frame))
    rows, probability = _systematic(_sizes(frame, size), n, np.random.default_rng(seed))
    return _with_weights(frame, rows, weight=1 / probability)


def draw_two_stage(
    frame: pd.DataFrame,
    group: str,
    n_groups: int,
    take: int | Sequence[int],
    *,
    group_size: str | None = None,
    size: str | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw `n_groups` levels of the column `group`, then `take` rows from each.

    Groups are drawn by their mean of the column `group_size`, and rows by the column `size`. A
    stage without its column is a simple random sample. A group smaller than its take is taken
    whole. Several takes, such as `(12, 13)`, are dealt in turn to the drawn groups in random
    order, and a row's probability is conditional on its group's take.

    The rows keep their order and index, and gain `weight` (overall) and `group_weight`.

    >>> pupils = pd.DataFrame({"school": [1, 1, 1, 1, 2, 2, 2, 2]})
    >>> draw_two_stage(pupils, "school", 1, 2)[["weight", "group_weight"]].values.tolist()
    [[4.0, 2.0], [4.0, 2.0]]
    """
    frame, rng = as_frame(frame), np.random.default_rng(seed)
    codes, counts = _groups(frame, group)
    check_count("n_groups", n_groups, most=len(counts))
    for each in np.ravel(take).tolist() or [take]:
        check_count("take", each)
    sizes = _sizes(frame, size)
    means = np.bincount(codes, _sizes(frame, group_size)) / counts
    drawn, probability = _systematic(means, n_groups, rng)

    takes, group_weight = np.zeros_like(counts), np.zeros(len(counts))
    takes[rng.permutation(drawn)] = np.resize(take, n_groups)
    group_weight[drawn] = 1 / probability
    weight = np.zeros(len(frame))
    for rows, within, n in _blocks(codes, sizes, np.minimum(takes, counts)):
        chosen = _sampford(within, n, rng) if size is not None else _simple(within, n, rng)
        weight[rows[chosen]] = group_weight[codes[rows[chosen]]] / within[chosen]
    rows = np.flatnonzero(weight)
    return _with_weights(frame, rows, weight=weight[rows], group_weight=group_weight[codes[rows]])


def joint_probabilities(
    frame: pd.DataFrame, sample: pd.DataFrame, group: str, *, size: str | None = None
) -> pd.DataFrame:
    """For each two sampled rows of a group, the chance of drawing both, given the group.

    `sample` is all that `draw_two_stage` drew from `frame` with the same `group` and `size`.
    The result is the table that `pairwise(pairs=...)` takes.

    >>> pupils = pd.DataFrame({"school": [1, 1, 1, 1]})
    >>> joint_probabilities(pupils, pupils.loc[[0, 3]], "school").round(3)
       first  second  probability
    0      0       3        0.167
    """
    frame = as_frame(frame)
    if not isinstance(sample, pd.DataFrame):
        raise InputError(
            "The sample's index says which rows were drawn, so pass the pandas frame that "
            "draw_two_stage returned."
        )
    if not (frame.index.is_unique and sample.index.is_unique):
        raise InputError("Index labels repeat. Call reset_index() on the frame before sampling.")
    codes, counts = _groups(frame, group)
    where = frame.index.get_indexer(sample.index)
    labels, drawn = (_column(one, group).to_numpy() for one in (frame, sample))
    if not len(where) or where.min() < 0 or (labels[where] != drawn).any():
        raise InputError("The sample must hold rows of the frame, under their own index labels.")
    takes = np.bincount(codes[where], minlength=len(counts))
    parts = []
    for rows, within, n in _blocks(codes, _sizes(frame, size), takes):
        chosen = np.isin(rows, where)
        # Move each group's sampled rows to its front, so that pairs are formed of those alone.
        front = np.argsort(~chosen, axis=1, kind="stable")
        rows, within = (np.take_along_axis(a, front, axis=1) for a in (rows, within))
        joint = _sampford_joint(within, n)
        place = np.arange(n.max())
        g, i, j = np.nonzero((place[:, None] < place) & (place < n[:, None, None]))
        parts.append((rows[g, i], rows[g, j], joint[g, i, j]))
    first, second, probability = map(np.concatenate, zip(*parts, strict=True))
    return pd.DataFrame(
        {"first": frame.index[first], "second": frame.index[second], "probability": probability}
    )


def check_count(argument: str, value: object, least: int = 1, most: float = np.inf) -> None:
    """Refuse anything but a whole number in the range."""
    if type(value) is bool or not (isinstance(value, int | np.integer) and least <= value <= most):
        limits = f"of at least {least}" if most == np.inf else f"from {least} to {most:,}"
        raise InputError(f"{argument} must be a whole number {limits}, not {value!r}.")


def _proportional(sizes: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Inclusion probabilities along each row. Certainties leave, and the rest share what's left."""
    certain = np.zeros(sizes.shape, dtype=bool)
    while True:
        rest = np.where(certain, 0.0, sizes)
        total = rest.sum(axis=1)
        rest *= ((n - certain.sum(axis=1)) / np.where(total > 0, total, 1))[:, None]
        reached = rest > 1 - 1e-12
        if not reached.any():
            return rest + certain
        certain |= reached


def _systematic(
    sizes: np.ndarray, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Lay the probabilities end to end, and step along them by 1 from a random start."""
    probability = _proportional(sizes[None], np.array([n]))[0]
    certain = np.flatnonzero(probability == 1)
    others = rng.permutation(np.flatnonzero(probability < 1))  # a sorted frame would stratify
    steps = rng.random() + np.arange(n - len(certain))
    hit = np.searchsorted(np.cumsum(probability[others])[:-1], steps, side="right")
    rows = np.sort(np.concatenate([certain, others[hit]]))
    return rows, probability[rows]


def _blocks(
    codes: np.ndarray, sizes: np.ndarray, takes: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield row numbers, probabilities and takes, one line for each drawn group.

    Short lines are padded with row -1 and probability 0. Groups of like size share a block, so
    that one huge group does not pad all the others.
    """
    order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts, magnitude = np.cumsum(counts) - counts, np.log2(counts).astype(int)
    for level in np.unique(magnitude[takes > 0]):
        block = np.flatnonzero((magnitude == level) & (takes > 0))
        place = np.arange(counts[block].max())
        real = place < counts[block, None]
        rows = np.where(real, order.take(starts[block, None] + place, mode="clip"), -1)
        yield rows, _proportional(sizes[rows] * real, takes[block]), takes[block]


def _simple(p: np.ndarray, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose `n` of each line's real places, all equally likely."""
    return (rng.random(p.shape) + (p == 0)).argsort().argsort() < n[:, None]


def _sampford(p: np.ndarray, n: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose `n` places of each line by Sampford's design, deciding on one place at a time.

    Toss a coin with chance p for each unit. Sampford gives a sample of n units a probability
    proportional to its chance under the coins, times its slack: the sum of its units' 1 - p.
    """
    lines, width = p.shape
    heads = p.T[:, :, None]
    tails = 1 - heads
    # For the coins from i onwards, [i, 0, :, k + 1] is the chance of k heads, and
    # [i, 1, :, k + 1] sums chance times slack over those outcomes. Column 0 stays zero.
    table = np.zeros((width + 1, 2, lines, n.max() + 2))
    table[width, 0, :, 1] = 1
    for i in reversed(range(width)):
        taken = heads[i] * table[i + 1, :, :, :-1]
        taken[1] += tails[i] * taken[0]
        table[i, :, :, 1:] = taken + tails[i] * table[i + 1, :, :, 1:]

    chance, slack = table.reshape(width + 1, 2, -1).swapaxes(0, 1)
    cell = np.arange(lines) * table.shape[-1] + n + 1  # each line's column for the heads it lacks
    held = (slack[0][cell] == 0) * 1.0  # slack so far; any value serves if all units are certain
    chosen, threshold = np.zeros((width, lines), dtype=bool), rng.random((width, lines))
    for i, (p_i, q_i) in enumerate(zip(p.T, 1 - p.T, strict=True)):
        fewer = cell - 1
        yes = p_i * ((held + q_i) * chance[i + 1][fewer] + slack[i + 1][fewer])
        no = q_i * (held * chance[i + 1][cell] + slack[i + 1][cell])
        chosen[i] = pick = threshold[i] * (yes + no) < yes
        held += pick * q_i
        cell -= pick
    return chosen.T


def _sampford_joint(p: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Joint probabilities among the first `n` places of each line.

    The sums over samples are coefficients of z^n in the coins' generating function, which an
    average over the roots of unity picks out. Forcing a unit in multiplies it by `forced`.
    """
    # An odd count avoids z = -1. Over 3n + 40 heads is too rare to show in floating point.
    points = (min(p.shape[1], 2 * n.max() + 40) + 1) | 1
    z = np.exp(2j * np.pi * np.arange(points) / points)
    heads, tails = p[:, :, None] * z, 1 - p[:, :, None]
    forced = heads / (heads + tails)
    chance = (heads + tails).prod(axis=1, keepdims=True) / z ** n[:, None, None]
    slack = (tails * forced).sum(axis=1, keepdims=True)
    forced, tails = forced[:, : n.max()], tails[:, : n.max()]
    half = (chance * forced * (slack / 2 + tails * (1 - forced))) @ forced.swapaxes(1, 2)
    both, total = (half + half.swapaxes(1, 2)).real, (chance * slack).sum(2, keepdims=True).real
    return np.divide(both, total, out=np.ones_like(both), where=total > 0).clip(max=1)


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise InputError(f"There is no column {name!r}. Choose from: {first_few(frame.columns)}.")
    return plain(frame[name])


def _sizes(frame: pd.DataFrame, name: str | None) -> np.ndarray:
    return np.ones(len(frame)) if name is None else _checked_sizes(_column(frame, name))


def _checked_sizes(column: pd.Series) -> np.ndarray:
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = ~(np.isfinite(values) & (values > 0))
    if bad.any():
        raise InputError(
            f"{column.name!r} must hold positive, finite sizes, but does not in rows "
            f"{first_few(column.index[bad])}. Such rows could never be drawn: give them a small "
            "size, or remove them from the frame."
        )
    return values


def _groups(frame: pd.DataFrame, name: str) -> tuple[np.ndarray, np.ndarray]:
    codes = pd.factorize(_column(frame, name))[0]
    if (codes < 0).any():
        rows = first_few(frame.index[codes < 0])
        raise InputError(f"{name!r} is missing in rows {rows}. Give every row a group.")
    return codes, np.bincount(codes)


def _with_weights(frame: pd.DataFrame, rows: np.ndarray, **weights: np.ndarray) -> pd.DataFrame:
    sample = frame.take(rows)
    for name, values in weights.items():
        if name in frame.columns:
            raise InputError(f"The frame already has a column {name!r}. Rename or drop it first.")
        sample[name] = values
    return sample
