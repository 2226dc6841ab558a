"""The methods of a result that let a person check it."""

from typing import Any

import pandas as pd

from pymc_microcluster._runtime._atomic import check_path, check_writable
from pymc_microcluster._runtime._checks import RandomSeed, check_count, check_seed
from pymc_microcluster.linkage.result._explanation import explain_pair, plot_waterfall
from pymc_microcluster.linkage.result._teaching import Teaching
from pymc_microcluster.linkage.review._accuracy import check_sample, estimate, read_sample
from pymc_microcluster.linkage.review._audit import draw_sample, rank_pairs
from pymc_microcluster.linkage.review._cells import with_cells
from pymc_microcluster.linkage.review._report import write_report
from pymc_microcluster.samplers.rules._links import find_rows


class Reviewing(Teaching):
    """The part of ``DeduplicationResult`` that audits, reports and explains."""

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
        pairs = self._describe_pairs(*drawn[["left_row", "right_row"]].to_numpy().T)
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
