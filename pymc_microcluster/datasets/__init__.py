"""Seeded simulators with known answers."""

from pymc_microcluster.datasets._corpus import Corpus, simulate_corpus
from pymc_microcluster.datasets._records import Register, simulate_records

__all__ = ["Corpus", "Register", "simulate_corpus", "simulate_records"]
