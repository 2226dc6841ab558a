"""The likelihood of noisy records, given the codes that ``tables.records`` makes.

Start with ``_distribution``. ``_scorer`` serves the samplers, and ``_pairs`` finds the pairs of
records that are worth proposing.
"""
