"""Collapsed observation models: each a PyMC distribution beside its compiled scorer."""
