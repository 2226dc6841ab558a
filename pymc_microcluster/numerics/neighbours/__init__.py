"""Finding similar items without comparing all pairs.

``_dense`` searches rows of numbers or codes, and ``_min_hash`` rows of counts. ``_projections``
makes the signatures by which an item finds similar clusters. ``_inverted_index`` looks up sparse
vectors among those of a table.
"""
