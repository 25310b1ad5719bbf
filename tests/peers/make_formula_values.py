"""Remake R's reading of the generated formulas: python tests/peers/make_formula_values.py

Needs R with lme4 and jsonlite. To try other formulas, give a seed, a count and a file to write,
and name that file in SVYMIX_FORMULA_VALUES when running test_formulas_in_r.py.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent

if __name__ == "__main__":
    import formulas

    seed, count, out = sys.argv[1:] or (formulas.SEED, 500, HERE.parent / "data/formulas.jsonl")
    task = {
        "formulas": formulas.CHOSEN + formulas.generate(int(count), int(seed)),
        "bases": formulas.BASES + formulas.MORE_BASES,
        "new": formulas.NEW_VALUES,
        "likert": formulas.LIKERT,
        "probe": formulas.probe().tolist(),
    }
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, "task.json"), Path(folder, "table.csv")]
        paths[0].write_text(json.dumps(task))
        formulas.table().to_csv(paths[1], index=False)
        subprocess.run(["Rscript", HERE / "formula_values.R", *paths, out], check=True)
