"""Deduplication: its model, a sampler that works shard by shard, and its result.

Start with ``_deduplicate``, then ``_rounds`` for the driver and ``_shards`` for the workers.
"""
