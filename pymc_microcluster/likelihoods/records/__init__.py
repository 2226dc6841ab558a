"""Noisy records: from a table to codes, and the likelihood of those codes."""
