"""Sampling the records' partition in rounds and shards, with checkpoints and Dask.

Start with ``_rounds`` for the driver and ``_shards`` for the workers.
"""
