"""Deduplication: its model, a sampler that works shard by shard, and its result."""
