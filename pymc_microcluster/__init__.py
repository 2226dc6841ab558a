"""Bayesian clustering for PyMC when cluster sizes matter.

Importing this package lets ``pm.sample`` pick its step methods, and adds
``SizeConstrainedCategorical``, ``NBNB`` and ``ESC`` to PyMC's namespace. The names in ``__all__``
and in ``datasets.__all__`` are the public interface; every other module is private.
"""

from pymc_microcluster import _registration, datasets
from pymc_microcluster._loading import load
from pymc_microcluster._version import __version__ as __version__
from pymc_microcluster.decision._action import BayesAction, bayes_action
from pymc_microcluster.decision._losses import (
    aitchison_distance,
    expected_loss,
    variation_of_information,
)
from pymc_microcluster.diagnostics._cluster_parameters import cluster_parameters
from pymc_microcluster.diagnostics._cluster_plot import plot_clusters
from pymc_microcluster.diagnostics._coclustering import coclustering
from pymc_microcluster.diagnostics._convergence import ConvergenceReport, check_convergence
from pymc_microcluster.diagnostics._credible_ball import CredibleBall, credible_ball
from pymc_microcluster.diagnostics._membership import plot_membership, plot_ternary
from pymc_microcluster.diagnostics._model_checks import (
    compute_loo_log_likelihood,
    sample_conditional_predictive,
)
from pymc_microcluster.diagnostics._plots import (
    plot_coclustering,
    plot_items,
    plot_sizes,
    plot_tradeoff,
)
from pymc_microcluster.diagnostics._prediction import ClusterPrediction, predict_clusters
from pymc_microcluster.diagnostics._prior_check import plot_prior_check, prior_check
from pymc_microcluster.diagnostics._relabel import relabel
from pymc_microcluster.diagnostics._scores import PairwiseScores, pairwise_scores
from pymc_microcluster.diagnostics._stats import partition_stats
from pymc_microcluster.likelihoods.custom._distribution import Collapsed
from pymc_microcluster.likelihoods.dense._categorical import CollapsedCategorical
from pymc_microcluster.likelihoods.dense._mv_normal import CollapsedMvNormal
from pymc_microcluster.likelihoods.dense._normal import CollapsedNormal
from pymc_microcluster.likelihoods.dense._poisson import CollapsedPoisson
from pymc_microcluster.likelihoods.dense._von_mises_fisher import CollapsedVonMisesFisher
from pymc_microcluster.likelihoods.multinomial._distribution import CollapsedMultinomial
from pymc_microcluster.likelihoods.pairs._distribution import PairEvidence
from pymc_microcluster.linkage._deduplicate import deduplicate
from pymc_microcluster.linkage._model import deduplication_model, encode_records
from pymc_microcluster.linkage.evidence.cells._distribution import NoisyRecords
from pymc_microcluster.linkage.reading._records import EncodedRecords
from pymc_microcluster.linkage.result._result import DeduplicationResult
from pymc_microcluster.priors._crp import CRP
from pymc_microcluster.priors._dirichlet_categorical import DirichletCategorical
from pymc_microcluster.priors._esc import ESC
from pymc_microcluster.priors._fit import PriorFit, fit_prior
from pymc_microcluster.priors._gibbs import GibbsPrior
from pymc_microcluster.priors._known_links import KnownLinks
from pymc_microcluster.priors._mfm import MFM
from pymc_microcluster.priors._nbnb import NBNB, PERPS
from pymc_microcluster.priors._pair_scores import PairScores
from pymc_microcluster.priors._probabilities import n_clusters_pmf, partition_logp
from pymc_microcluster.priors._quotas import Quotas
from pymc_microcluster.priors._size_constrained import SizeConstrainedCategorical
from pymc_microcluster.priors._zipf import Zipf
from pymc_microcluster.samplers.assignment._assignment import best_assignment, sample_assignment
from pymc_microcluster.steps._chaperones import Chaperones
from pymc_microcluster.steps._joint_assignment import JointAssignment
from pymc_microcluster.steps._lsh_metropolis import LSHMetropolis
from pymc_microcluster.steps._reseating_gibbs import ReseatingGibbs
from pymc_microcluster.tables.files._read import read_table
from pymc_microcluster.workflows._result import ClusteringResult, ConvergenceWarning
from pymc_microcluster.workflows.documents._cluster_documents import cluster_documents
from pymc_microcluster.workflows.documents._model import documents_model
from pymc_microcluster.workflows.documents._result import DocumentsResult
from pymc_microcluster.workflows.groups._form_groups import form_groups
from pymc_microcluster.workflows.groups._model import groups_model
from pymc_microcluster.workflows.groups._result import GroupsResult
from pymc_microcluster.workflows.survey._model import survey_model
from pymc_microcluster.workflows.survey._sort_survey import SurveyResult, sort_survey

__all__ = [
    "CRP",
    "ESC",
    "MFM",
    "NBNB",
    "PERPS",
    "BayesAction",
    "Chaperones",
    "ClusterPrediction",
    "ClusteringResult",
    "Collapsed",
    "CollapsedCategorical",
    "CollapsedMultinomial",
    "CollapsedMvNormal",
    "CollapsedNormal",
    "CollapsedPoisson",
    "CollapsedVonMisesFisher",
    "ConvergenceReport",
    "ConvergenceWarning",
    "CredibleBall",
    "DeduplicationResult",
    "DirichletCategorical",
    "DocumentsResult",
    "EncodedRecords",
    "GibbsPrior",
    "GroupsResult",
    "JointAssignment",
    "KnownLinks",
    "LSHMetropolis",
    "NoisyRecords",
    "PairEvidence",
    "PairScores",
    "PairwiseScores",
    "PriorFit",
    "Quotas",
    "ReseatingGibbs",
    "SizeConstrainedCategorical",
    "SurveyResult",
    "Zipf",
    "aitchison_distance",
    "bayes_action",
    "best_assignment",
    "check_convergence",
    "cluster_documents",
    "cluster_parameters",
    "coclustering",
    "compute_loo_log_likelihood",
    "credible_ball",
    "datasets",
    "deduplicate",
    "deduplication_model",
    "documents_model",
    "encode_records",
    "expected_loss",
    "fit_prior",
    "form_groups",
    "groups_model",
    "load",
    "n_clusters_pmf",
    "pairwise_scores",
    "partition_logp",
    "partition_stats",
    "plot_clusters",
    "plot_coclustering",
    "plot_items",
    "plot_membership",
    "plot_prior_check",
    "plot_sizes",
    "plot_ternary",
    "plot_tradeoff",
    "predict_clusters",
    "prior_check",
    "read_table",
    "relabel",
    "sample_assignment",
    "sample_conditional_predictive",
    "sort_survey",
    "survey_model",
    "variation_of_information",
]

_registration.register(
    distributions=[ESC, NBNB, SizeConstrainedCategorical],
    steps=[JointAssignment, Chaperones, LSHMetropolis, ReseatingGibbs],
)
