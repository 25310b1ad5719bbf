"""From text to model matrices. A formula is read by R's rules, and never run as code.

In: a formula such as ``y ~ x + (1|school)``, and a frame.
Out: named columns of numbers, and the ``Coding`` and ``Layout`` that make them again for new rows.
Read ``parsing.py`` first, then ``matrices.py``.
"""
