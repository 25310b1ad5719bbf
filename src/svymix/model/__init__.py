"""What is fitted: the arrays of a mixed model, and where an estimator puts its weights.

In: a formula, a frame and a design. Out: an ``Objective``, the weighted log likelihood as arrays.
It takes three steps: ``sample.py`` chooses the rows, ``building.py`` makes them a ``Problem``,
and ``estimators.py`` places the weights.

Read ``estimators.py`` first, then ``joint.py``, the same model in NumPyro.
To add a family, see ``families.py``.
"""
