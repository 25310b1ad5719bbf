"""Double weighting (model.py) and the pair-integrated method (pairs.py).

    run_nuts(poisson_model, y, x, group, w_unit, w_group, seed=1).summary

Each array has one entry per sampled unit, so a group's label, weight or
size is repeated for its units. No spread allows for the design.

Read model.py first, then weights.py, nuts.py and pairs.py; arrays.py only
checks the input. (4.1) is the first equation of the book's chapter 4, and
eq-double is its label in that chapter's source:

    2 book/pseudo-posterior.md      5 book/unsampled-groups.md
    3 book/informative-effects.md   6 book/integrating-first.md
    4 book/double-weighting.md
"""

from svymix.textbook.model import poisson_model
from svymix.textbook.nuts import run_nuts
from svymix.textbook.pairs import maximise_pairs
from svymix.textbook.weights import (
    product_complement,
    scale_weights,
    sum_probabilities,
    sum_weights,
)

__all__ = [
    "maximise_pairs",
    "poisson_model",
    "product_complement",
    "run_nuts",
    "scale_weights",
    "sum_probabilities",
    "sum_weights",
]
