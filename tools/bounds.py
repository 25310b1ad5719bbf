"""The lowest versions that pyproject.toml admits."""

import re
import tomllib

from tools import ROOT


def pinned(requirement: str) -> str:
    """Turn ``name>=1.2,<2`` into ``name==1.2``."""
    bound = re.fullmatch(r"([\w.-]+)>=([\d.]+)(,<[\d.]+)?", requirement)
    if not bound:
        raise SystemExit(f"pyproject.toml must give {requirement!r} a lower bound: name>=1.2")
    return f"{bound[1]}=={bound[2]}"


def lowest_requirements() -> list[str]:
    """Every dependency and extra at its lower bound, and what the library's tests need."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    project, groups = settings["project"], settings["dependency-groups"]
    extras = [one for extra in project["optional-dependencies"].values() for one in extra]
    return [*map(pinned, project["dependencies"] + extras + groups["frames"]), *groups["test"]]
