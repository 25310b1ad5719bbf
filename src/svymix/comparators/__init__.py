"""``stagewise`` and ``pairwise``: the frequentist estimators, as statsmodels results.

In: a formula, a frame and a design, as for ``fit``. Out: estimates with design-based standard
errors. They weigh the model as ``fit`` does (``model/estimators.py``), but maximise it.

Read ``stages.py`` first, then ``likelihood.py`` for the estimates and ``standard_errors.py``.
"""
