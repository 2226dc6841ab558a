"""Reading a model's graph: which terms depend on the labels, and how.

Start with ``_model_logp``, which lists the terms. ``_ownership`` proves that each element of a term
depends on one item's label at most, so that a step can make a table of items by clusters.
"""
