"""The likelihood of noisy records, given the codes that ``reading`` makes.

Start with ``_distribution``. ``_scorer`` serves the samplers, and ``_pairs`` finds the pairs of
records that are worth proposing. ``_evidence`` offers all this to ``deduplicate``.
"""
