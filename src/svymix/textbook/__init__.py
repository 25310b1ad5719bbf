"""The paper's two methods, written to be read beside the book.

Arrays enter, each with one entry per sampled unit, in any one order.
A group's label, weight or size is repeated for each of its units.
Weights, draws and estimates leave. No spread allows for the design.

Read model.py first, then weights.py, nuts.py and pairs.py. A number
such as (4.1) is an equation of the book, here the first of chapter 4.
Beside it stands its label in the book's source, such as eq-double.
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
