"""What ``deduplicate`` returns."""

import functools
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import RandomSeed, check_count, check_seed
from pymc_microcluster.linkage._fitting import fit, place
from pymc_microcluster.linkage._old_formats import open_problem
from pymc_microcluster.linkage._problem import Settings
from pymc_microcluster.linkage.result._appending import join_tables, sample_part
from pymc_microcluster.linkage.result._matching import Matcher
from pymc_microcluster.linkage.result._merging import Merger, rank_rows
from pymc_microcluster.linkage.result._population import draw_sizes
from pymc_microcluster.linkage.result._reviewing import Reviewing
from pymc_microcluster.linkage.result._summaries import plot_counts
from pymc_microcluster.tables._frames import as_table
from pymc_microcluster.workflows._sampling import check_sampling

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["DeduplicationResult"]


class DeduplicationResult(Reviewing):
    """The entities in a table of records.

    ``labels`` numbers them by first appearance, unless they have kept earlier ids.

    Attributes
    ----------
    comparisons : pandas.DataFrame
        For each column, the ``kind`` of comparison that was used and why, as in
        :class:`EncodedRecords`, and the share of duplicates in ``labels`` that ``differs`` there.
    doubts : tuple of str
        Where the table could well be read in another way, and what would settle it. Each was also
        given as a warning.
    """

    @functools.cached_property
    def _matcher(self) -> Matcher:
        return Matcher(self._problem, self.idata, self._numbers)

    @functools.cached_property
    def _merger(self) -> Merger:
        return Merger(self._table, self._numbers)

    def match(self, new_rows: Any) -> pd.DataFrame:
        """Find the entity of each new row, without sampling again.

        Each row is placed on its own, so two new rows of one new entity are not joined. For that,
        and to give them ids, use :meth:`append`.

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
        found = self._matcher(self._as_rows(new_rows))
        is_old = found["entity"].notna().to_numpy()
        numbers = found["entity"].to_numpy(np.int64, na_value=0)
        return found.assign(entity=pd.arrays.IntegerArray(self.labels.unique()[numbers], ~is_old))

    def append(
        self,
        new_rows: Any,
        *,
        cores: int | None = None,
        random_seed: RandomSeed = None,
        progressbar: bool = False,
    ) -> Self:
        """Return a new result with these rows at the end of the table, and with all the answers.

        Old entities keep their ids, and new rows join them or each other. If a large register grows
        by 5% or less, only the entities near the new rows are sampled, under the parameters that
        were learned before. Any other table is sampled again whole. This result is not changed.

        Parameters
        ----------
        new_rows : table or path
            Rows with some or all of the table's columns, among them ``source`` and ``block_on``.
            If they are numbered from zero, they are numbered on from the table's index instead.
        cores, random_seed, progressbar
            As for :meth:`update`.
        """
        problem, (chains, draws) = vars(self).get("_pupil", self._problem), self._counts.shape
        table = join_tables(problem, self._as_rows(new_rows))
        seed = len(table) if random_seed is None else random_seed
        usual = problem.default_lengths(len(table))
        sampling = check_sampling(min(draws, usual[0]), usual[1], chains, cores, seed, progressbar)
        longer = open_problem(table, problem.settings._replace(drawn=None))
        if found := sample_part(self, problem, self._matcher, table, sampling):
            result = self._of(longer, found)
        else:
            sampling = sampling._replace(tune=longer.lengths(*usual)[1])
            result = self._of(longer, fit(place(longer), sampling))
            # A register learns from answers only by comparing them with a run.
            if problem.settings.drawn is not None and len(problem.knowledge.answers.pairs):
                result = result.update(cores=cores, random_seed=sampling.rng)
        earlier = np.append(self.labels, np.full(len(table) - len(self.labels), -1))
        return result._take_ids(self.next_id, earlier)

    def _as_rows(self, new_rows: Any) -> pd.DataFrame:
        if isinstance(new_rows, pd.Series) and new_rows.index.isin(self.columns.index).any():
            new_rows = new_rows.to_frame().T
        elif isinstance(new_rows, dict) and any(map(pd.api.types.is_scalar, new_rows.values())):
            new_rows = [new_rows]
        return as_table("new_rows", new_rows)

    def entities(self, *, prefer: Any = None, draw: int | None = None) -> pd.DataFrame:
        """Return one merged row for each entity, with the table's own columns and dtypes.

        A value that most of an entity's rows hold wins. Where they disagree without a majority,
        the cells come from one row, though in the commonest spelling. Its gaps are filled from the
        others. Columns that go together in this table, as a street and a town do, are never taken
        from rows that disagree on them.

        Parameters
        ----------
        prefer : column name or list, optional
            A column of numbers or dates whose greatest value wins, such as the time of the last
            change; or sources, the most trusted first. Other rows then only fill gaps.
        draw : int, optional
            Merge the entities of this posterior draw instead of those in ``labels``. The draws of
            all chains are counted in a row, from zero.

        Returns
        -------
        pandas.DataFrame
            Indexed by the ids in ``labels``. A draw's entities are numbered by first appearance.
        """
        ranks = rank_rows(self._table, Settings(**self._settings).source, prefer)
        if draw is None:
            ids, numbers = np.unique(self.labels.to_numpy(), return_inverse=True)
        else:
            numbers = pd.factorize(self._draw(draw))[0]
            ids = np.arange(numbers.max() + 1)
        return self._merger(numbers, ranks).set_axis(pd.Index(ids, name=self.labels.name))

    def population_size(
        self, *, dependence: bool = False, random_seed: RandomSeed = None
    ) -> np.ndarray:
        """Estimate how many entities there are, those on no list included.

        Each source is a list. The estimate assumes that the population stayed the same while the
        lists were made, that every row belongs to it, and that all its members have the same chance
        of being on a given list. Rows that are empty or have no source are left out.

        Parameters
        ----------
        dependence : bool
            Whether being on one list may change the chance of being on another, as it also seems to
            when some members are easier to find. This needs three lists, and assumes that the
            odds ratio of any two does not depend on the others. By default they are independent.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        numpy.ndarray
            One size for each posterior draw of the links, so their spread includes that doubt.
        """
        rng, records = check_seed(random_seed), self._problem.records
        sources = np.zeros(len(records), np.int64) if records.sources is None else records.sources
        is_listed = (sources < len(records.source_names)) & (records.codes >= 0).any(axis=1)
        lists = np.unique(sources[is_listed], return_inverse=True)[1]
        partitions = (self._draw(number)[is_listed] for number in range(self._counts.size))
        return draw_sizes(rng, partitions, lists, bool(dependence))

    def _draw(self, number: int) -> np.ndarray:
        if check_count("draw", number, minimum=0) >= self._counts.size:
            raise ValueError(f"draw is {number}, but they run from 0 to {self._counts.size - 1}.")
        z = self.idata.posterior["z"]
        return z[divmod(number, z.shape[1])].to_numpy()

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
