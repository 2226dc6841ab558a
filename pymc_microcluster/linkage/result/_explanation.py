"""Why two rows match or do not, as a table and as a waterfall plot."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.diagnostics._axes import get_axes, verbatim
from pymc_microcluster.linkage.evidence._base import Evidence, Term
from pymc_microcluster.linkage.result._posterior import companions
from pymc_microcluster.samplers.rules._agreement import disagreeing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRIOR, _POSTERIOR = "(prior odds)", "(given all rows)"
#: A rival is shown if it is at least this probable.
_RIVAL = 0.01


def explain_pair(
    table: pd.DataFrame, evidence: Evidence, idata: Any, pair: np.ndarray
) -> pd.DataFrame:
    """Return the table that ``DeduplicationResult.explain`` describes, for two positions."""
    prior, terms = evidence.joining_odds(idata)[1], evidence.terms(idata, pair)
    terms += [(rule, (), -np.inf) for rule in _broken_rules(evidence, pair)]
    if evidence.links.unit[pair[0]] == evidence.links.unit[pair[1]]:
        terms.append(("(known to be together)", (), np.inf))
    shown = {name for _, columns, _ in terms for name in columns}
    unused: list[Term] = [(name, (name,), np.nan) for name in table.columns if name not in shown]

    def cells(columns: tuple[Hashable, ...]) -> list[Any]:
        found = [[table[name].iloc[row] for name in columns] for row in pair]
        if len(columns) == 1:
            return [own[0] for own in found]
        return [", ".join(map(str, pd.Series(own, dtype=object).dropna())) for own in found]

    lines: list[tuple[Any, ...]] = [(_PRIOR, "", "", np.nan, prior)]
    log_odds = prior
    for name, columns, weight in terms:
        log_odds += weight
        lines.append((name, *cells(columns), weight, log_odds))
    lines += [(name, *cells(columns), np.nan, np.nan) for name, columns, _ in unused]
    nearby, names = companions(idata, pair), table.index[pair].tolist()
    draws, pair = np.vstack(idata.posterior["z"][..., nearby].to_numpy()), nearby.searchsorted(pair)
    shares = [np.mean(draws == draws[:, [row]], axis=0) for row in pair]
    counted = [shares[0][pair[1]]]
    lines.append((_POSTERIOR, *names, np.nan, scipy.special.logit(counted[-1])))
    for side, row in enumerate(pair):
        # A rival is with this row in the draws in which the other row is not.
        parted = draws[draws[:, pair[0]] != draws[:, pair[1]]]
        rivals = np.sum(parted == parted[:, [row]], axis=0) / len(draws)
        rivals[pair] = 0
        if rivals.max() >= _RIVAL:
            rival = int(rivals.argmax())
            other = table.index[nearby[rival]]
            who = (names[0], other) if side == 0 else (other, names[1])
            name = f"(rival of the {('right', 'left')[side]} row)"
            counted.append(shares[side][rival])
            lines.append((name, *who, np.nan, scipy.special.logit(counted[-1])))
    index = pd.Index([line[0] for line in lines], dtype=object, tupleize_cols=False)
    frame = pd.DataFrame([line[1:] for line in lines], index, ["left", "right", "bits", "odds"])
    # Shares of the draws are given as counted, so that they equal those of pairs().
    frame["probability"] = [*scipy.special.expit(frame["odds"].iloc[: -len(counted)]), *counted]
    frame[["bits", "odds"]] /= np.log(2)
    return frame.rename(columns={"odds": "log2_odds"})


def _broken_rules(evidence: Evidence, pair: np.ndarray) -> list[str]:
    records, links = evidence.records, evidence.links
    sources = records.limits.sources[pair]
    lists = [links.apart.ids[links.unit[links.apart.items] == unit] for unit in links.unit[pair]]
    rules = {
        "(an empty row)": (records.codes[pair] < 0).all(axis=1).any(),
        "(the same source)": sources[0] == sources[1] >= 0,
        "(different blocks)": records.blocks is not None and np.ptp(records.blocks[pair]) > 0,
        "(must agree)": disagreeing(np.zeros(2), records.agreed[pair]).any(),
        "(known to be apart)": np.ptp(links.unit[pair]) > 0 and np.intersect1d(*lists).size,
    }
    return [rule for rule, is_broken in rules.items() if is_broken]


@verbatim
def plot_waterfall(explanation: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """Draw how each term moves the odds of a match, from the prior odds down."""
    steps = explanation[explanation["bits"].notna()]
    steps = steps[(steps["bits"].abs() >= 0.05) | (steps["left"].astype(str) != "")]
    ax = get_axes(ax, (9.0, 1.8 + 0.5 * (len(steps) + 1)))
    prior, final = explanation["log2_odds"].iloc[0], explanation.loc[[_POSTERIOR]].iloc[-1]
    ends = np.append(prior, steps["log2_odds"])
    finite = np.append(ends[np.isfinite(ends)], 0)
    ends = np.clip(ends, finite.min() - 10, finite.max() + 10)
    widths = np.diff(ends, prepend=0)
    colours = ["0.6", *np.where(widths[1:] > 0, "C0", "C3")]
    places = np.arange(len(ends))
    ax.barh(places, widths, 0.6, left=ends - widths, color=colours)
    ax.vlines(ends[:-1], places[:-1] - 0.3, places[1:] + 0.3, color="0.4", linewidth=0.8)
    for place, bits in zip(places, [prior, *steps["bits"]], strict=True):
        text = {np.inf: "certain", -np.inf: "ruled out"}.get(bits, f"{bits:+z.1f}")
        edge = max(ends[place], ends[place] - widths[place])
        ax.annotate(text, (edge, place), (4, 0), textcoords="offset points", va="center")
    ax.axvline(0, color="black", linewidth=0.8)
    labels = [_label(name, row["left"], row["right"]) for name, row in steps.iterrows()]
    ax.set_yticks(places, ["before comparing: two rows at random", *labels])
    ax.use_sticky_edges = False
    ax.margins(x=0.18)
    ax.invert_yaxis()
    ax.set_xlabel("← different    |    the same →\nevidence in bits: each bit doubles the odds")
    ax.set_title(
        f"Are rows {final['left']} and {final['right']} one entity?\nProbability "
        f"{scipy.special.expit(np.log(2) * ends[-1]):.0%} from this pair, "
        f"{final['probability']:.0%} given all rows"
    )
    return ax


def _label(name: Hashable, left: Any, right: Any) -> str:
    texts = ["empty" if pd.isna(cell) is True else str(cell) for cell in (left, right)]
    if not any(texts):
        return str(name).strip("()")
    short = [text if len(text) <= 24 else text[:23] + "…" for text in texts]
    cells = f"both {short[0]}" if texts[0] == texts[1] else " / ".join(short)
    return f"{str(name)[:40]}\n{cells}"
