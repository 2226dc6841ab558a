"""Bayesian clustering for PyMC when cluster sizes matter."""
