"""The machinery that builds the book. Run `python -m tools --help` in the repository."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "data" / "results"
