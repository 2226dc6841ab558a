"""A stratified sample of pairs, each of which carries the design that gives it its weight."""

import hashlib
import itertools
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.review._ranking import Limits, Ranking, rank_links, rank_others

#: Where the strata of links end, as shares of all links, and their shares of the sample.
_LINK_EDGES, _LINK_SHARES = np.array([0.2, 0.5, 1.0]), np.array([0.16, 0.16, 0.2])
#: The first stratum of other pairs has this share of the links' number, or this many pairs.
_FIRST_SHARE, _FIRST_SIZE = 0.1, 10
#: Each further stratum ends this many times as far down the ranking.
_GROWTH = 3
#: A stratum's share of the sample falls by this factor from one to the next, down to the floor.
_DECAY, _FLOOR = 0.7, 0.15
#: However large the table is, the search starts from so many entities for each sampled pair.
_QUERIES_PER_PAIR = 10
_TICKET = re.compile(r"(a1-(\w+)-\w+-(\d+)-(\d+)-([-+\w.:/]*))#(\d+)\.(\d+)#(\w+)")


class Design(NamedTuple):
    """All that the estimates need beside the verdicts."""

    fingerprint: str
    n_entities: int
    #: The first so many strata hold links.
    n_linked: int
    #: For each stratum, the sums of a ranking's ``weights``, ``least`` and ``most``.
    totals: np.ndarray


def fingerprint(result: Any) -> str:
    """Digest what an audit measures: the labels, and the names of the table's columns."""
    names = ascii(sorted(map(str, result.comparisons.index)))
    return _digest(names.encode() + result._numbers.astype("<i8").tobytes())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:10]


def rank_pairs(
    result: Any, table: pd.DataFrame, limits: Limits, n: int, rng: np.random.Generator
) -> tuple[Ranking, Ranking]:
    """Return the links and the other pairs, from which an audit of ``n`` pairs is drawn."""
    labels, pairs, kinds = result._numbers, result.pairs(), result.comparisons["kind"]
    compared = table.loc[:, table.columns.isin(kinds.index[kinds != "ignore"])]
    others = rank_others(compared, labels, pairs, limits, _QUERIES_PER_PAIR * max(n, 100), rng)
    return rank_links(labels, pairs, rng), others


def draw_sample(
    result: Any, rankings: tuple[Ranking, Ranking], limits: Limits, n: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Return ``left_row``, ``right_row``, ``weight`` and ``audit`` for ``n`` pairs, shuffled.

    All pairs of a stratum are equally likely to be drawn. Unlinked ones are evenly spaced along the
    ranking, because the share of matches falls within a stratum too.
    """
    (links, others), labels = rankings, result._numbers
    n_links, n_others = len(links.left), np.floor(others.weights.sum())
    first = max(round(_FIRST_SHARE * n_links), _FIRST_SIZE)
    depths = np.minimum(first * float(_GROWTH) ** np.arange(32), n_others)
    edges = [np.unique([0, *np.ceil(_LINK_EDGES * n_links)]), np.unique([0, *depths])]
    n_linked, sizes = len(edges[0]) - 1, np.concatenate([np.diff(part) for part in edges])
    shares = np.maximum(_DECAY ** np.arange(len(sizes) - n_linked), _FLOOR)
    shares = np.append(_LINK_SHARES[:n_linked], shares / shares.sum() * (1 - _LINK_SHARES.sum()))
    counts = _allocate(n, shares, sizes)

    totals: list[list[float]] = []
    drawn = []
    for ranking, ends in zip(rankings, edges, strict=True):
        sums = [np.append(0.0, values.cumsum()) for values in ranking[2:]]
        for start, stop in itertools.pairwise(ends):
            count = counts[stratum := len(totals)]
            totals.append([np.diff(np.interp([start, stop], sums[0], x))[0] for x in sums])
            if ranking is links:
                places = rng.choice(int(stop - start), count, replace=False)
            else:
                places = (rng.random() + np.arange(count)) * (stop - start) / max(count, 1)
            for place in start + places:
                at = np.searchsorted(sums[0], place, side="right") - 1
                pair = ranking.left[at], ranking.right[at]
                if ranking is others:
                    pair = _rows_of(
                        pair, (place - sums[0][at]) / ranking.weights[at], labels, limits
                    )
                drawn.append((*sorted(pair), (stop - start) / count, stratum))
    names = {"left_row": np.int64, "right_row": np.int64, "weight": float, "audit": np.int64}
    sample = pd.DataFrame(drawn, columns=list(names)).astype(names)
    # Only a pair that stands for others, which a sampled search did not reach, can come twice.
    sample = sample.drop_duplicates(["left_row", "right_row"])
    sample = sample.iloc[rng.permutation(len(sample))].reset_index(drop=True)
    design = Design(fingerprint(result), result.n_entities, n_linked, np.reshape(totals, (-1, 3)))
    return sample.assign(audit=_write_tickets(design, sample["audit"].tolist(), rng))


def _allocate(n: int, shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Share ``n`` out by Sainte-Laguë's method, and give no stratum more than it has."""
    counts = np.zeros(len(sizes), np.int64)
    for _ in range(int(min(n, sizes.sum()))):
        counts[np.argmax(shares / (counts + 0.5) * (counts < sizes))] += 1
    return counts


def _rows_of(entities: Any, fraction: float, labels: np.ndarray, limits: Limits) -> tuple[int, int]:
    """Return the pair of rows that lies this far along the pairs between two entities."""
    left, right = (np.flatnonzero(labels == entity) for entity in entities)
    _, sources = limits
    pairs = np.argwhere((sources[left, None] != sources[right]) | (sources[right] < 0))
    one, other = pairs[min(int(fraction * len(pairs)), len(pairs) - 1)]
    return left[one], right[other]


def _write_tickets(design: Design, strata: list[int], rng: np.random.Generator) -> list[str]:
    """Spell the design for each pair, as one word that no spreadsheet takes for a number.

    Users store these words. The leading ``a1`` is the version of their format, which also fixes
    ``_GROWTH``, because the prior of the estimates is stated for each stratum.
    """
    totals = "/".join(f"{size:.0f}:{least:.3g}:{most:.3g}" for size, least, most in design.totals)
    common = f"a1-{design.fingerprint}-{rng.bytes(3).hex()}-{design.n_entities}-{design.n_linked}"
    tickets = [f"{common}-{totals}#{stratum}.{serial}" for serial, stratum in enumerate(strata)]
    return [f"{ticket}#{_digest(ticket.encode())[:4]}" for ticket in tickets]


def read_tickets(tickets: pd.Series) -> tuple[Design, np.ndarray]:
    """Return the design of an audit, and each pair's stratum."""
    parts = []
    for row, ticket in tickets.items():
        match = _TICKET.fullmatch(str(ticket).strip())
        if not match or _digest(match[0][:-5].encode())[:4] != match[8]:
            raise ValueError(
                f"The cell in the column 'audit' of row {row} is not as the audit wrote it. "
                "Restore it, or remove the row."
            )
        parts.append(match)
    if len({match[1] for match in parts}) > 1:
        raise ValueError("The sample mixes the pairs of several audits. Give one audit at a time.")
    if (repeats := tickets.index[pd.Index([match[7] for match in parts]).duplicated()]).size:
        raise ValueError(f"Row {repeats[0]} of the sample repeats an earlier pair. Keep only one.")
    _, identity, n_entities, n_linked, totals = parts[0].groups()[:5]
    numbers = np.array([stratum.split(":") for stratum in totals.split("/")], float)
    design = Design(identity, int(n_entities), int(n_linked), numbers)
    return design, np.array([int(match[6]) for match in parts])
