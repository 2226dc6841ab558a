"""Everything about records: ``deduplicate``, its model and its result.

A table passes through ``reading``, which encodes it, ``evidence``, which weighs it, and
``sampling``, and ends in ``result``. Start with ``_deduplicate``, and then ``_fitting``.
"""
