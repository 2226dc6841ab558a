"""Seeded simulators with known answers."""

from pymc_microcluster.datasets._corpus import Corpus, simulate_corpus

__all__ = ["Corpus", "simulate_corpus"]
