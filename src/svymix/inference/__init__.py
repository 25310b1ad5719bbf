"""The engines, and the design adjustment of their draws.

In: an ``Objective`` and a ``Prior``. Out: a ``Posterior``, weighted draws of theta, and an
``Adjustment``, the covariance that the design gives them.

Read ``engines.py`` for where the draws come from, and ``adjustment.py`` for where a standard error
comes from. ``own_model.py`` adjusts the draws of a model that the user wrote.
"""
