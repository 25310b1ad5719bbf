"""``Fit``, and all that follows a fit: printing, storing and predicting.

In: a ``Posterior`` and its ``Adjustment``. Out: a ``Fit``, which holds draws in the user's units
and no row of the data.

Read ``fit.py`` first, then ``assembling.py``, which makes one.
"""
