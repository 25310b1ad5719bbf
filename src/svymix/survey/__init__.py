"""How the sample was drawn. Nothing here knows of a model.

In: a frame, and a ``Design`` that names its weights, strata, PSUs or replicates.
Out: the weight of each row and group (``weights.py``, ``rules.py``), and the variance of a total
from sample to sample (``variance.py``, ``replicate_weights.py``). ``sampling.py`` draws samples.
Read ``design.py`` first.
"""
