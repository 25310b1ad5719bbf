"""From the text of flags to the values that the library takes."""

import argparse
from typing import Any

from svymix.errors import InputError


def given(args: argparse.Namespace, names: str) -> dict[str, Any]:
    """Those of the named options that were typed. The library holds the defaults of the rest."""
    return {name: getattr(args, name) for name in names.split() if getattr(args, name) is not None}


def by_name(flag: str, items: list[str], columns: list[str]) -> dict[str, str]:
    """Split NAME=VALUE items. A bare value, or a column with = in its name, gets the name ''."""
    pairs = [item.split("=", 1) if "=" in item and item not in columns else ("", item)
             for item in items]  # fmt: skip
    found = {name.strip(): value.strip() for name, value in pairs}
    if len(found) < len(items) or ("" in found and len(found) > 1):
        raise InputError(f"To repeat {flag}, give each a different name: {flag} NAME=VALUE.")
    return found


def column_names(items: list[str] | None, columns: list[str]) -> str | list[str] | None:
    """One name or several. Commas part them too, unless a column has that very name."""
    known = {name.strip().casefold() for name in columns}
    names = []
    for item in items or []:
        names += [item] if item.strip().casefold() in known else item.split(",")
    return names[0] if len(names) == 1 else names or None
