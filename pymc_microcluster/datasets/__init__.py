"""Seeded simulators with known answers."""

from pymc_microcluster.datasets._corpus import Corpus, simulate_corpus
from pymc_microcluster.datasets._groups import simulate_groups
from pymc_microcluster.datasets._records import Register, simulate_records
from pymc_microcluster.datasets._survey import SimulatedSurvey, simulate_survey

__all__ = [
    "Corpus",
    "Register",
    "SimulatedSurvey",
    "simulate_corpus",
    "simulate_groups",
    "simulate_records",
    "simulate_survey",
]
