"""Whether chains over partitions agree and mix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import as_floats
from pymc_microcluster.decision._draws import Draws, read_draws
from pymc_microcluster.diagnostics._stats import distances, size_statistics

__all__ = ["ConvergenceReport", "check_convergence"]

MIN_DRAWS = 10


@dataclass(frozen=True, eq=False, repr=False)
class ConvergenceReport:
    """What :func:`check_convergence` found. It is true if the chains have converged.

    Attributes
    ----------
    problems : tuple of str
        One or two sentences for each problem.
    table : pandas.DataFrame
        The ``mean``, ``sd``, ``ess`` and ``r_hat`` of each statistic. The last two are NaN for a
        constant one.
    notes : tuple of str
        What the check could not see.
    """

    problems: tuple[str, ...]
    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.converged

    def __repr__(self) -> str:
        formats = {"mean": "{:,.6g}", "sd": "{:,.3g}", "ess": "{:,.0f}", "r_hat": "{:.3f}"}
        table = self.table.to_string(
            formatters={column: text.format for column, text in formats.items()}, na_rep="-"
        )
        verdict = "Converged: no problem found." if self.converged else "Not converged."
        return "\n".join([verdict, *self.problems, *self.notes, table])


def check_convergence(
    samples: Any, *, max_r_hat: float = 1.05, min_ess: float = 100, var_name: str | None = None
) -> ConvergenceReport:
    """Check that the chains visit the same partitions, and enough of them.

    Takes ArviZ's rank-normalised split R-hat and bulk effective sample size of the statistics of
    :func:`partition_stats`, so label switching does not matter. The VI is measured from the last
    draw of the first and of the last chain, which exposes chains that are stuck in different
    partitions of the same sizes. A statistic with one value in all draws is not judged. Where
    :func:`deduplicate` has drawn under several readings of a table, the chains are compared within
    each reading.

    Parameters
    ----------
    samples : array_like or trace
        Integer labels of shape ``(draw, item)`` or ``(chain, draw, item)``, or what ``pm.sample``
        returns.
    max_r_hat : float
        The largest R-hat that passes.
    min_ess : float
        The smallest effective sample size, over all chains together, that passes.
    var_name : str, optional
        The label variable, if the trace has several vectors of integers.

    Returns
    -------
    ConvergenceReport
    """
    for name, value, least in (("max_r_hat", max_r_hat, 1), ("min_ess", min_ess, 0)):
        if as_floats(name, value).ndim or not value >= least:
            raise ValueError(f"{name} must be a number of at least {least}, but it is {value!r}.")
    draws = read_draws(samples, var_name)
    stats = size_statistics(draws)
    moves, part = False, Draws(draws.settled.draws) if draws.settled else draws
    for chain in sorted({0, draws.n_chains - 1}):
        last = part.codes((chain + 1) * draws.length - 1)
        vi = distances(last, part, part.n_items / draws.n_items)
        moves |= bool(vi.any())
        # A draw's distance from itself says nothing about mixing.
        stats[f"vi_to_chain_{chain}"] = vi[:, : max(draws.length - 1, 1)]
    enough = draws.length >= MIN_DRAWS
    recorded: Any = getattr(getattr(samples, "idata", samples), "sample_stats", {})
    readings = np.asarray(recorded["reading"]) if "reading" in recorded else None
    rows = {
        name: (values.mean(), values.std(), *_diagnose(_within(values, readings), enough))
        for name, values in stats.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "sd", "ess", "r_hat"])

    if not enough:
        problem = f"{draws.length} draws a chain are too few to judge. Take at least {MIN_DRAWS}."
        return ConvergenceReport((problem,), table)
    if not moves and draws.n_chains == 1:
        problem = "The only chain never moves. Run several chains to tell certain from stuck."
        return ConvergenceReport((problem,), table)
    notes = []
    if not moves:
        notes.append("Every draw is the same partition: it is certain, if the chains began apart.")
    if draws.n_chains == 1:
        notes.append("One chain cannot reveal partitions that it never reaches. Run several.")
    return ConvergenceReport(_problems(table, draws.n_chains, max_r_hat, min_ess), table, (*notes,))


def _within(values: np.ndarray, readings: np.ndarray | None) -> np.ndarray:
    """Rank a statistic among the draws of each reading, which puts all readings on one scale."""
    if readings is None or not np.ptp(values):
        return values.astype(float)
    # Ties are broken at random, or a reading without doubt would look like a chain that is stuck.
    order = np.random.default_rng(0).permutation(values.size)
    shuffled = pd.Series(values.ravel()[order], order)
    ranks = shuffled.groupby(readings[:, : values.shape[1]].ravel()[order]).rank("first", pct=True)
    return ranks.sort_index().to_numpy().reshape(values.shape)


def _diagnose(values: np.ndarray, enough: bool) -> tuple[float, float]:
    """Return the effective sample size and R-hat."""
    import arviz as az

    if not (enough and np.ptp(values)):
        return np.nan, np.nan
    if not np.ptp(values, axis=1).any():
        return len(values), np.inf
    chains = values if len(values) > 1 else values[0, values.size % 2 :].reshape(2, -1)
    # Folding a statistic with two values can make it constant, which leaves only the bulk R-hat.
    with np.errstate(divide="ignore", invalid="ignore"):
        bulk, folded = (float(az.rhat(chains, method=m)) for m in ("z_scale", "folded"))
        r_hat = float(np.fmax(bulk, folded))
        return float(az.ess(values, method="bulk")), r_hat


def _problems(table: pd.DataFrame, n_chains: int, max_r_hat: float, min_ess: float) -> tuple:
    problems = []
    r_hat = table["r_hat"][table["r_hat"] > max_r_hat]
    if len(r_hat):
        worst = f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, above {max_r_hat:g}"
        if n_chains == 1:
            problems.append(f"The chain is still drifting: {worst}. Tune for longer.")
        elif r_hat.max() > 1.5:
            problems.append(
                f"The chains are stuck in different partitions: {worst}. "
                "Tune for longer, or start the chains from a better partition."
            )
        else:
            problems.append(f"The chains disagree: {worst}. Tune for longer and take more draws.")
    ess = table["ess"][table["ess"] < min_ess]
    if len(ess):
        problems.append(
            f"The effective sample size is {ess.min():.0f} for {ess.idxmin()}, below "
            f"{min_ess:g}. Take more draws."
        )
    return tuple(problems)
