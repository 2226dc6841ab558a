"""What a result of ``deduplicate`` holds, and what can be read straight from its draws."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import scipy

from pymc_microcluster._runtime._checks import check_share
from pymc_microcluster.diagnostics._coclustering import coclustering
from pymc_microcluster.linkage._model import build_model
from pymc_microcluster.linkage._old_formats import as_sampled, open_problem
from pymc_microcluster.linkage._problem import Problem, Settings
from pymc_microcluster.linkage.result._close_calls import undo_close_calls
from pymc_microcluster.linkage.result._ids import NEXT_ID, carry_ids, list_changes
from pymc_microcluster.linkage.result._settings import plain_settings
from pymc_microcluster.linkage.review._cells import with_cells
from pymc_microcluster.linkage.sampling._spread_table import SpreadTable, TableOrigin
from pymc_microcluster.workflows._result import ClusteringResult


class _GatheredTable:
    """The field ``_table``, without a default. A table on a cluster is fetched on first use."""

    def __get__(self, result: "Linkage | None", owner: type) -> Any:
        if result is None:
            raise AttributeError("_table")
        if isinstance(table := vars(result)["_table"], TableOrigin):
            vars(result)["_table"] = table.gather(result.labels.index)
        return vars(result)["_table"]

    def __set__(self, result: "Linkage", table: pd.DataFrame | TableOrigin) -> None:
        vars(result)["_table"] = table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Linkage(ClusteringResult):
    """The fields of ``DeduplicationResult``, on which each of its other bases builds."""

    comparisons: pd.DataFrame
    doubts: tuple[str, ...] = ()
    _method: str | None = None
    _table: pd.DataFrame = _GatheredTable()  # type: ignore[assignment]
    #: The fields of ``Settings``.
    _settings: dict[str, Any]
    #: Where ids last from run to run: each row's earlier id or -1, and the first id never given.
    _earlier: np.ndarray | None = None
    _next_id: int = 0

    @classmethod
    def _of(cls, problem: Problem, fields: dict[str, Any]) -> Self:
        """Return the result, which keeps the problem unless that was worked out on a cluster."""
        table, settings = problem.table, problem.settings._asdict()
        if isinstance(table, SpreadTable):
            return cls(**fields, _table=table.origin, _settings=settings)
        result = cls(**fields, _table=table, _settings=settings)
        vars(result)["_problem"] = problem
        return result

    def __post_init__(self) -> None:
        if self._next_id > self.labels.max() + 1:
            # The labels alone may be the next run's previous, and do not show the retired ids.
            self.labels.attrs[NEXT_ID] = self._next_id

    def _take_ids(self, next_id: int, *earlier: np.ndarray) -> Self:
        """Give a result that nobody has seen yet the ids of its rows, as ``carry_ids`` does."""
        vars(self).update(undo_close_calls(self, earlier[0]))
        ids = carry_ids(self._numbers, next_id, *earlier)
        labels = pd.Series(ids, self.labels.index, name=self.labels.name)
        next_id = max(next_id, int(ids.max()) + 1)
        vars(self).update(labels=labels, _earlier=earlier[0], _next_id=next_id)
        self.__post_init__()
        return self

    @functools.cached_property
    def _numbers(self) -> np.ndarray:
        """Each row's entity, numbered from zero by first appearance whatever its id."""
        return pd.factorize(self.labels.to_numpy())[0].astype(np.int64)

    @functools.cached_property
    def _problem(self) -> Problem:
        problem = open_problem(self._table, Settings(**self._settings))
        return problem if self._method else as_sampled(problem, self.idata)

    def _build_model(self) -> pm.Model:
        return build_model(self._problem.evidence)

    @property
    def columns(self) -> pd.DataFrame:
        """How each column was read, under the name that all workflows use for ``comparisons``."""
        return self.comparisons

    @property
    def method(self) -> str:
        """The most probable method: ``"cells"``, ``"look-alikes"`` or ``"text"``."""
        return self._method or self._problem.evidence.method

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments with which :func:`deduplicate` repeats the most probable reading.

        They are plain data that JSON can hold, to read, edit and pass back. A run with them no
        longer doubts the method or the shared columns. Answers are not among them.
        """
        return plain_settings(Settings(**self._settings), self.method, self.comparisons)

    @property
    def _counts(self) -> np.ndarray:
        return self.idata.sample_stats["n_clusters"].to_numpy()

    @property
    def n_entities(self) -> int:
        """The number of entities in ``labels``."""
        return int(self._numbers.max()) + 1

    @property
    def next_id(self) -> int:
        """The id that the next new entity gets. It is above all that were ever given."""
        return max(self._next_id, int(self.labels.max()) + 1)

    @property
    def changes(self) -> pd.DataFrame:
        """The entities that merged or split since ``previous``, or since before :meth:`append`.

        Each line says how many ``rows`` went from a ``previous`` id to an ``entity``. The
        ``change`` is ``"merged"`` if that entity has rows of other ids too, ``"split"`` if that id
        also went to other entities, or ``"both"``.
        """
        labels = self.labels.to_numpy()
        return list_changes(labels if self._earlier is None else self._earlier, labels)

    def n_entities_interval(self, probability: float = 0.95) -> tuple[int, int]:
        """Return the central credible interval for the true number of entities.

        It counts doubtful links by their probability, while ``labels`` leaves them out, so
        ``n_entities`` may lie above it.

        Parameters
        ----------
        probability : float
            The least posterior probability that the interval holds.
        """
        tail = (1 - check_share("probability", probability)) / 2
        low = np.quantile(self._counts, tail, method="lower")
        return int(low), int(np.quantile(self._counts, 1 - tail, method="higher"))

    def pairs(self, *, min_probability: float = 0.01, cells: bool = False) -> pd.DataFrame:
        """Return the pairs of records that may match, the most probable first.

        Parameters
        ----------
        min_probability : float
            Leave out pairs that are less probable than this.
        cells : bool
            Whether to add both rows' cells. A column ``name`` gives ``name_left`` and
            ``name_right``.

        Returns
        -------
        pandas.DataFrame
            ``left`` and ``right`` are labels of the table's index, and ``left_row`` and
            ``right_row`` positions, which also serve where the index repeats. ``probability`` is
            the posterior probability of a match, and ``linked`` says whether ``labels`` joins them.
        """
        shares = coclustering(self.idata, min_probability=min_probability, var_name="z")
        upper = scipy.sparse.triu(shares, 1, format="coo")
        order = np.lexsort((upper.col, upper.row, -upper.data))
        pairs = self._describe_pairs(upper.row[order], upper.col[order], upper.data[order])
        return with_cells(pairs, self._table) if cells else pairs

    def _describe_pairs(
        self, left: np.ndarray, right: np.ndarray, probability: np.ndarray | None = None
    ) -> pd.DataFrame:
        if probability is None:
            z = self.idata.posterior["z"]
            probability = (z[..., left].to_numpy() == z[..., right].to_numpy()).mean(axis=(0, 1))
        index, labels = self.labels.index.to_flat_index(), self.labels.to_numpy()
        return pd.DataFrame(
            {
                "left": index[left],
                "right": index[right],
                "probability": probability,
                "linked": labels[left] == labels[right],
                "left_row": left,
                "right_row": right,
            }
        )
