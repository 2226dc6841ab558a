"""Losses between partitions, and the search for the Bayes action."""
