"""What a program got, in plain JSON, and how closely a later run must agree with it."""

import json
import math
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import partial

import numpy as np
import pandas as pd

ROUNDING = 1e-9  # arithmetic on another processor
# Two runs differ by sqrt(2) Monte Carlo errors. Five of those let a change of sampler pass over
# thousands of numbers; fewer would catch smaller shifts, but raise false alarms.
ERRORS_ALLOWED = 5 * math.sqrt(2)


def plain(value):
    """As JSON holds it. A Series becomes a dict by label, and a missing value None."""
    if isinstance(value, dict | pd.Series | pd.DataFrame):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, str | bool | None):
        return value
    if np.iterable(value):
        return [plain(item) for item in value]
    if pd.isna(value):
        return None
    value = np.asarray(value).item()
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else str(value)
    return value


class Record:
    """The results of one section of a program, by name."""

    def __init__(self):
        self.entries = {}

    def _add(self, name, value, **how):
        assert name not in self.entries, f"{name!r} is recorded twice"
        self.entries[name] = {"value": plain(value), **how}

    def same(self, name, value, tolerance=ROUNDING):
        """A deterministic result. Dicts may gain entries, and nothing else may change."""
        self._add(name, value, tolerance=tolerance)

    def among(self, name, items):
        """Columns, keys or lines of print. More may come between them, but their order stays."""
        self._add(name, list(items), among=True)

    def sampled(self, name, value, error):
        """A number or a Series that depends on random draws, with its Monte Carlo error."""
        if isinstance(value, pd.Series):
            error = pd.Series(error, value.index)
        self._add(name, value, error=plain(error))

    def table(self, name, frame, tolerance=ROUNDING):
        """A deterministic table, which may gain columns."""
        self.among(f"{name}: columns", frame.columns)
        self.same(f"{name}: rows", frame.index)
        self.same(name, {column: frame[column].tolist() for column in frame}, tolerance)


@dataclass(frozen=True)
class Correction:
    """Recorded results that were wrong. They must still be given, but may now differ.

    Give `now`, `within` or both where you can. With neither, any value passes. `section`, `names`
    and `labels` are patterns, such as "*: sd" and "var(*".
    """

    section: str
    names: str
    reason: str
    now: object = None  # the right value. For a Series, a dict of just the labels that were wrong
    within: float = 0  # the share by which it may differ from that, or else from the release's
    labels: str = "*"  # of a Series. The others are still held to the release's values

    def covers(self, section, name):
        return fnmatchcase(section, self.section) and fnmatchcase(name, self.names)

    def for_label(self, label):
        """The correction of one value in a Series, or None if that value was right."""
        if isinstance(self.now, dict):
            return replace(self, now=self.now[label]) if label in self.now else None
        return self if fnmatchcase(label, self.labels) else None


def differences(section, released, today, corrections=()):
    """A line for each result that today's entries lack or have changed.

    The release's entry sets the tolerance, so a noisier sampler cannot excuse itself.
    """
    found = []
    for name, entry in released.items():
        if name not in today:
            found.append(f"{name}: is no longer given")
            continue
        then, now = entry["value"], today[name]["value"]
        covering = [correction for correction in corrections if correction.covers(section, name)]
        if not (isinstance(then, dict) and isinstance(now, dict)):
            found += _check(name, entry, now, covering)
            continue
        for label in then:
            if label not in now:
                found.append(f"{name}: lost {label!r}")
                continue
            part = entry | {"value": then[label], "error": entry.get("error", {}).get(label)}
            of_label = [one for correction in covering if (one := correction.for_label(label))]
            found += _check(f"{name}[{label}]", part, now[label], of_label)
    return found


def _check(name, entry, now, corrections):
    """Compare one value with the release's, or with what the last of its corrections says."""
    then, share = entry["value"], 0
    if corrections:
        correction = corrections[-1]
        if correction.now is None and not correction.within:
            return
        then, share = then if correction.now is None else correction.now, correction.within
    if entry.get("among"):
        if [item for item in now if item in then] != then:
            yield f"{name}: held {then}, and now holds {now}"
    else:
        allow = partial(_allowed, entry.get("tolerance", ROUNDING), share, entry.get("error") or 0)
        yield from _compare(name, then, now, allow)


def _allowed(tolerance, share, error, value):
    return tolerance * max(abs(value), 1) + share * abs(value) + ERRORS_ALLOWED * error


def _compare(name, then, now, allow):
    if isinstance(then, dict) and isinstance(now, dict):
        for key, item in then.items():
            if key not in now:
                yield f"{name}: lost {key!r}"
            else:
                yield from _compare(f"{name}[{key}]", item, now[key], allow)
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for place, items in enumerate(zip(then, now, strict=True)):
            yield from _compare(f"{name}[{place}]", *items, allow)
    elif {type(then), type(now)} <= {int, float}:
        if abs(now - then) > (allowed := allow(then)):
            yield f"{name}: was {then:.8g} within {allowed:.2g}, and is now {now:.8g}"
    elif then != now:
        yield f"{name}: was {then!r}, and is now {now!r}"


def as_json(value, depth):
    """JSON with a line for each key down to `depth`, so that it can be read and searched."""

    def lines(item, level):
        if level == depth or not isinstance(item, dict) or not item:
            return json.dumps(item, ensure_ascii=False, allow_nan=False)
        inner = [
            f"{' ' * (level + 1)}{lines(key, depth)}: {lines(item[key], level + 1)}" for key in item
        ]
        return "{\n" + ",\n".join(inner) + f"\n{' ' * level}}}"

    return lines(value, 0) + "\n"
