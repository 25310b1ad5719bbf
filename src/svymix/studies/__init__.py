"""Simulation studies: one runner, and each study as a small definition that it runs.

In: a study's name, and how many replications of which scenarios.
Out: a file and a table, with a row for each fit and parameter; then their bias and coverage.
Read ``study.py`` first, which says what a definition holds, and then ``runner.py``.
``replication.py`` turns one replication's fits into rows, and ``results.py`` stores them.

To add a study, write a ``Study`` in ``definitions/`` and list it in ``STUDIES`` there. That gives
it flags in ``svymix study``, workers, a file that resumes, recorded failures and a place in
``make study``. The chapters load stored studies through ``evidence.py`` and ``coverage.py``.
The paper's JOLTS application is in ``jolts.py``.
"""

from svymix.studies.definitions import STUDIES
from svymix.studies.definitions.paper import GROUP_RULES
from svymix.studies.populations import paper_population, paper_sample
from svymix.studies.replication import replicate
from svymix.studies.results import read_results
from svymix.studies.runner import run_study
from svymix.studies.summary import summarise

__all__ = [
    "GROUP_RULES",
    "STUDIES",
    "paper_population",
    "paper_sample",
    "read_results",
    "replicate",
    "run_study",
    "summarise",
]
