"""What ``deduplicate`` returns."""

import functools
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import scipy

from pymc_microcluster._runtime._atomic import check_path, check_writable
from pymc_microcluster._runtime._checks import RandomSeed, check_count, check_seed, check_share
from pymc_microcluster.diagnostics._coclustering import coclustering
from pymc_microcluster.linkage._fitting import fit, place
from pymc_microcluster.linkage._model import build_model
from pymc_microcluster.linkage._old_formats import as_sampled, open_problem
from pymc_microcluster.linkage._problem import Problem, Settings, legal_start
from pymc_microcluster.linkage.result._explanation import explain_pair, plot_waterfall
from pymc_microcluster.linkage.result._matching import Matcher
from pymc_microcluster.linkage.result._settings import plain_settings
from pymc_microcluster.linkage.result._summaries import merge_rows, plot_counts
from pymc_microcluster.linkage.result._teaching import ask, check_reliability, open_pairs
from pymc_microcluster.linkage.review._accuracy import check_sample, estimate, read_sample
from pymc_microcluster.linkage.review._audit import draw_sample, rank_pairs
from pymc_microcluster.linkage.review._cells import with_cells
from pymc_microcluster.linkage.review._report import write_report
from pymc_microcluster.linkage.sampling._spread_table import SpreadTable, TableOrigin
from pymc_microcluster.samplers.rules._links import find_rows, read_lists
from pymc_microcluster.tables._frames import as_table
from pymc_microcluster.workflows._result import ClusteringResult
from pymc_microcluster.workflows._sampling import check_sampling
from pymc_microcluster.workflows._warnings import warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["DeduplicationResult"]


class _GatheredTable:
    """The field ``_table``, without a default. A table on a cluster is fetched on first use."""

    def __get__(self, result: "DeduplicationResult | None", owner: type) -> Any:
        if result is None:
            raise AttributeError("_table")
        if isinstance(table := vars(result)["_table"], TableOrigin):
            vars(result)["_table"] = table.gather(result.labels.index)
        return vars(result)["_table"]

    def __set__(self, result: "DeduplicationResult", table: pd.DataFrame | TableOrigin) -> None:
        vars(result)["_table"] = table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DeduplicationResult(ClusteringResult):
    """The entities in a table of records. ``labels`` numbers them by first appearance.

    Attributes
    ----------
    comparisons : pandas.DataFrame
        For each column, the ``kind`` of comparison that was used and why, as in
        :class:`EncodedRecords`, and the share of duplicates in ``labels`` that ``differs`` there.
    doubts : tuple of str
        Where the table could well be read in another way, and what would settle it. Each was also
        given as a warning.
    """

    comparisons: pd.DataFrame
    doubts: tuple[str, ...] = ()
    _method: str | None = None
    _table: pd.DataFrame = _GatheredTable()  # type: ignore[assignment]
    #: The fields of ``Settings``.
    _settings: dict[str, Any]

    @functools.cached_property
    def _problem(self) -> Problem:
        problem = open_problem(self._table, Settings(**self._settings))
        return problem if self._method else as_sampled(problem, self.idata)

    @functools.cached_property
    def _pupil(self) -> Problem:
        """The problem that answers are added to, with any that ``teach`` could not return."""
        problem = self._problem
        if problem.settings.drawn is not None or not problem.interpretation.is_register:
            return problem
        drawn = self.pairs(min_probability=0.001)[["left_row", "right_row", "probability"]]
        return problem.changed(drawn=drawn.to_numpy(float))

    @functools.cached_property
    def _matcher(self) -> Matcher:
        return Matcher(self._problem, self.idata, self.labels.to_numpy())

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
        return int(self.labels.max()) + 1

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
        self, left: np.ndarray, right: np.ndarray, probability: np.ndarray
    ) -> pd.DataFrame:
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

    def questions(self, n: int = 10) -> pd.DataFrame:
        """Return the pairs of rows whose answers would teach the model most, the best first.

        Most are close calls, or pairs on which the possible readings of the table disagree. Every
        fifth tests a link of which the model is sure. None is settled by earlier answers.

        Parameters
        ----------
        n : int
            The number of pairs. There are fewer if the table has no more that are plausible.

        Returns
        -------
        pandas.DataFrame
            With the columns of :meth:`pairs`. Give the answers to :meth:`update`.
        """
        left, right = open_pairs(self._pupil, check_count("n", n), np.random.default_rng(0)).T
        z = self.idata.posterior["z"]
        together = z[..., left].to_numpy() == z[..., right].to_numpy()
        return self._describe_pairs(left, right, together.mean(axis=(0, 1)))

    def update(
        self,
        together: Any = None,
        apart: Any = None,
        *,
        reliability: float = 1,
        draws: int | None = None,
        tune: int | None = None,
        cores: int | None = None,
        random_seed: RandomSeed = None,
        progressbar: bool = False,
    ) -> "DeduplicationResult":
        """Return a new result that has learned from these answers and all earlier ones.

        The table is not read again, so this is quicker than a new run. This result is not changed.

        Parameters
        ----------
        together, apart : list of lists, optional
            Rows that are one entity, or all different, by their labels in the index. Some lines of
            the table from :meth:`questions` or :meth:`pairs` serve too.
        reliability : float
            The probability that each of these answers is right. Below 1, an answer is evidence and
            not a rule, and answers may contradict each other.
        draws, tune : int, optional
            For each chain, the draws to keep and those to discard first. By default 150 and 30 in
            a register of cells, and otherwise as in :func:`deduplicate`.
        cores : int, optional
            The threads to use; by default one for each core.
        random_seed : int or numpy.random.Generator, optional
            By default it follows from this result, so the same answers give the same update.
        progressbar : bool

        Raises
        ------
        ValueError
            If sure answers contradict each other or earlier ones. The error names the rows.
        """
        given = {"together": together, "apart": apart}
        lists = [read_lists(name, _as_pairs(x), self._table.index) for name, x in given.items()]
        problem = self._pupil.told(lists[0], lists[1], check_reliability(reliability))
        last = self.idata.posterior["z"][:, -1].to_numpy()
        seed = zlib.crc32(last.tobytes()) if random_seed is None else random_seed
        usual = problem.lengths(150, 30)
        lengths = usual[0] if draws is None else draws, usual[1] if tune is None else tune
        sampling = check_sampling(*lengths, len(last), cores, seed, progressbar)
        start = np.array([legal_start(problem.setting.links, labels) for labels in last])
        return make_result(problem, fit(place(problem), sampling, start=start))

    def teach(
        self,
        judge: Callable[[pd.Series, pd.Series], bool | None],
        n: int = 50,
        *,
        reliability: float = 1,
        draws: int | None = None,
        tune: int | None = None,
        cores: int | None = None,
        random_seed: RandomSeed = None,
        progressbar: bool = False,
    ) -> "DeduplicationResult":
        """Put questions to a judge, learn from the answers as they come, and return a new result.

        The partition is sampled only once, at the end. If the judge raises an exception, or on
        Ctrl-C, the questions stop and the result has the answers so far, with a warning. If the
        sampling is stopped too, this result holds on to them, and its :meth:`update` returns them.

        Parameters
        ----------
        judge : callable
            Gets two rows as Series, named by their index labels. It returns True if they are one
            entity, False if they are not, and None if it cannot tell.
        n : int
            The most questions to ask.
        reliability, draws, tune, cores, random_seed, progressbar
            As for :meth:`update`.

        Examples
        --------
        .. code-block:: python

            def judge(left, right):
                return {"y": True, "n": False}.get(input(f"{left}\\n{right}\\nThe same? "))

            result = result.teach(judge, 30)
        """
        if not callable(judge):
            raise ValueError(f"judge must be a function of two rows, but it is {judge!r}.")
        n, reliability = check_count("n", n), check_reliability(reliability)
        seed = 0 if random_seed is None else random_seed
        rng = check_sampling(1 if draws is None else draws, tune or 0, 1, cores, seed, False).rng
        before, count = self._pupil, 0
        try:
            for problem in ask(before, judge, n, reliability, rng):
                vars(self)["_pupil"], count = problem, count + 1
        except (Exception, KeyboardInterrupt) as error:
            if not count:
                raise
            warn(f"The questions were stopped by {error!r}. The result has the {count} answers.")
        sampling: Any = {"draws": draws, "tune": tune, "cores": cores, "progressbar": progressbar}
        result = self.update(random_seed=random_seed, **sampling)
        vars(self)["_pupil"] = before
        return result

    def audit(
        self, n: int = 100, *, cells: bool = False, random_seed: RandomSeed = None
    ) -> pd.DataFrame:
        """Draw a random sample of pairs, whose verdicts tell :meth:`accuracy` how good this is.

        About half are links. The others range from near misses down to pairs that the model never
        considered, which a separate search for similar text finds.

        Parameters
        ----------
        n : int
            The number of pairs. There are fewer if the table has no more.
        cells : bool
            Whether to add both rows' cells, as in :meth:`pairs`.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            The columns of :meth:`pairs`, in random order of pairs. Write yes or no, or True or
            False, in the empty column ``same``. ``weight`` is the number of pairs that each stands
            for. ``audit`` describes the sample to :meth:`accuracy`, and must stay as it is.
        """
        n, rng, limits = check_count("n", n), check_seed(random_seed), self._problem.records.limits
        drawn = draw_sample(self, rank_pairs(self, self._table, limits, n, rng), limits, n, rng)
        (left, right), z = drawn[["left_row", "right_row"]].to_numpy().T, self.idata.posterior["z"]
        together = z[..., left].to_numpy() == z[..., right].to_numpy()
        pairs = self._describe_pairs(left, right, together.mean(axis=(0, 1)))
        pairs = with_cells(pairs, self._table) if cells else pairs
        return pairs.assign(same=None, weight=drawn["weight"], audit=drawn["audit"])

    def accuracy(self, sample: Any) -> pd.DataFrame:
        """Estimate precision, recall and the number of entities from a judged :meth:`audit`.

        No audit sees duplicates in different blocks or within a source that is said to have none,
        nor those that have next to no text in common. Recall leaves these out.

        Parameters
        ----------
        sample : table or path
            The audit with its column ``same`` filled in, or the file that :meth:`report` gave the
            reviewer. Its pairs may be in any order, and some may be unanswered or missing.

        Returns
        -------
        pandas.DataFrame
            The rows ``precision`` and ``recall``, both of pairs, and ``n_entities``. Each has an
            ``estimate``, and a 95% interval from ``low`` to ``high``. The estimate of a share is
            missing if there are no pairs to take it of.

        Raises
        ------
        ValueError
            If the sample was drawn from a result with other labels, or has no verdict.
        """
        return estimate(*read_sample(check_sample("sample", sample, ["same", "audit"], self)))

    def report(self, path: Any, *, audit: Any = None, n_questions: int = 20) -> None:
        """Write one HTML file in which to read the result and to answer pairs.

        It needs no server and no network, and it contains rows of the table. The reviewer downloads
        the answers as a CSV file, with the columns ``left``, ``right`` and ``same``.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.
        audit : table or path, optional
            A sample from :meth:`audit`, to show instead of :meth:`questions`.
        n_questions : int
            The number of questions otherwise.
        """
        check_writable(target := check_path("path", path), f"path {str(path)!r}")
        if audit is not None:
            asked = check_sample("audit", audit, ["left_row", "right_row", "audit"], self)
        elif check_count("n_questions", n_questions, minimum=0):
            asked = self.questions(n_questions)
        else:
            asked = pd.DataFrame()
        write_report(self, self._table, asked, target)

    def explain(self, left: Any, right: Any, *, plot: bool = False, ax: Any = None) -> pd.DataFrame:
        """Show why two rows are one entity, or are not.

        Parameters
        ----------
        left, right
            Two labels of the table's index.
        plot : bool
            Whether to draw the evidence as a waterfall too.
        ax : matplotlib.axes.Axes, optional
            Where to draw it. By default a new figure is made.

        Returns
        -------
        pandas.DataFrame
            A line for each column, with the ``left`` and ``right`` cells and their evidence in
            ``bits``. Lines in brackets hold what belongs to no column. The bits add up to the
            model's log Bayes factor for the pair, at the posterior means of its parameters.
            ``log2_odds`` and ``probability`` are running totals from the prior odds. The last lines
            give the posterior probability, which takes all rows into account, and that of any
            rival match.
        """
        pair = find_rows("explain", [left, right], self._table.index)
        if pair[0] == pair[1]:
            raise ValueError(f"explain compares two rows, but left and right are both {left!r}.")
        explanation = explain_pair(self._table, self._problem.evidence, self.idata, pair)
        if plot or ax is not None:
            plot_waterfall(explanation, ax=ax)
        return explanation

    def match(self, new_rows: Any) -> pd.DataFrame:
        """Find the entity of each new row, without sampling again.

        Each row is placed on its own, so two new rows of one new entity are not joined.

        Parameters
        ----------
        new_rows : table or path
            Rows with some or all of the table's columns, in any order. Other columns are ignored.
            ``source`` and ``block_on`` apply if they name columns that the rows have. A single
            row may be a dict or a Series.

        Returns
        -------
        pandas.DataFrame
            On the rows' index: the likeliest ``entity`` among ``labels``, which is missing if that
            is a new one, and the posterior ``probability`` of this verdict. Both are missing for a
            row without any cell to compare.
        """
        if isinstance(new_rows, pd.Series) and new_rows.index.isin(self.columns.index).any():
            new_rows = new_rows.to_frame().T
        elif isinstance(new_rows, dict) and any(map(pd.api.types.is_scalar, new_rows.values())):
            new_rows = [new_rows]
        return self._matcher(as_table("new_rows", new_rows))

    def entities(self) -> pd.DataFrame:
        """Return one merged row for each entity, with the table's own columns and dtypes.

        Each cell is the value that most of the entity's records hold, as one of them wrote it. A
        tie goes to the value that is commoner in the table, and then to the longer one.
        """
        return merge_rows(self._table, self.labels)

    def _plot_clusters(self, ax: "Axes") -> None:
        plot_counts(ax, self._counts, self.n_entities_interval(), self.n_entities)

    def __repr__(self) -> str:
        low, high = self.n_entities_interval()
        method = f"method {self._method!r}; " if self._method else ""
        verdict = "converged" if self.convergence.converged else "not converged, see .convergence"
        return (
            f"<{type(self).__name__}: {len(self.labels):,} records in {self.n_entities:,} entities "
            f"(95% interval {low:,} to {high:,}); {method}{verdict}>\n"
            f"{self.comparisons.round(2).to_string(na_rep='')}"
        )


def make_result(problem: Problem, fields: dict[str, Any]) -> DeduplicationResult:
    """Return the result, which keeps the problem unless that was worked out on a cluster."""
    table, settings = problem.table, problem.settings._asdict()
    if isinstance(table, SpreadTable):
        return DeduplicationResult(**fields, _table=table.origin, _settings=settings)
    result = DeduplicationResult(**fields, _table=table, _settings=settings)
    vars(result)["_problem"] = problem
    return result


def _as_pairs(answers: Any) -> Any:
    is_asked = isinstance(answers, pd.DataFrame) and {"left", "right"} <= set(answers.columns)
    return answers[["left", "right"]] if is_asked else answers
