"""The likelihood of noisy records, one cell at a time, and small tables to try it on.

It reads an encoding's frequencies, grades and lift tables as data, and shares no code with the
package. Parameters may have a leading axis of cases.
"""

import itertools
import math

import numpy as np
import pandas as pd

import pymc_microcluster as pmc
from pymc_microcluster.linkage.reading._records import from_public


def six_records(blank=False, blocks=None):
    """Six records with weak evidence, taken from a table large enough to show a dependence."""
    rng = np.random.default_rng(0)
    head = pd.DataFrame(
        {
            "name": ["annika", "annike", "annika", "ann", "onnike", None],
            "job": ["a", "a", "b", "a", None, "b"],
            "sector": ["x", "x", "x", None, "y", "y"],
            "file": [0, 1, 2, 0, 1, 0],
        }
    )
    if blank:
        head.loc[5, ["job", "sector"]] = None
    job = rng.integers(2, size=300)
    tail = {
        "name": rng.choice(["annika", "annike", "onnike", "ann", "bob"], 300),
        "job": np.array(["a", "b"])[job],
        "sector": np.array(["x", "y"])[job ^ (rng.random(300) < 0.15)],
        "file": rng.choice(3, 300, p=[0.6, 0.3, 0.1]),
    }
    table = pd.concat([head, pd.DataFrame(tail)], ignore_index=True)
    block_on = None if blocks is None else np.resize(blocks, len(table))
    records = pmc.encode_records(table, fields={"name": "name"}, source="file", block_on=block_on)
    return records.take(np.arange(6))


def similar_to(records, value, grade):
    words = from_public(records).vocabulary
    entries = words.similar[words.starts[value] : words.starts[value + 1]]
    return [entry // 4 for entry in entries.tolist() if entry % 4 == grade]


def chance(records, field, value, original, distortion, shares):
    frequency = from_public(records).vocabulary.table[value, 0]
    values = range(*from_public(records).vocabulary.offsets[field : field + 2])
    total = (1 - shares.sum(axis=-1)) * frequency
    for grade in range(3):
        targets = similar_to(records, original, grade) or [original]
        if any(similar_to(records, each, grade) for each in values):
            total = total + shares[..., grade] * (value in targets) / len(targets)
        else:
            total = total + shares[..., grade] * frequency
    return (1 - distortion) * (value == original) + distortion * total


def field_likelihood(records, field, members, distortion, shares, concentration):
    cells = [code for code in records.codes[list(members), field].tolist() if code >= 0]
    total = 0.0 if cells else 1.0
    for position, original in enumerate(cells):
        copies, product = cells[:position] + cells[position + 1 :], 1.0
        for count, value in enumerate(copies):
            fresh = concentration * chance(records, field, value, original, distortion, shares)
            product = product * (fresh + copies[:count].count(value)) / (concentration + count)
        total = total + from_public(records).vocabulary.table[original, 0] * product / len(cells)
    return total


def lift(records, row):
    bins, parents, lifts = from_public(records).dependence
    cell = [bins[code] for code in (*records.codes[row], -1)]
    return math.prod(lifts[f, cell[a], cell[b], cell[f]] for f, (a, b) in enumerate(parents))


def cluster_factor(records, members, one_per_source):
    """All of a cluster's likelihood that does not depend on the parameters."""
    if len(members) > 1 and (records.codes[list(members)] < 0).all(axis=1).any():
        return 0.0
    if records.blocks is not None and len(set(records.blocks[list(members)])) > 1:
        return 0.0
    factor = np.mean([lift(records, row) for row in members])
    if one_per_source:
        shares, sources = from_public(records).source_shares, records.sources[list(members)]
        if len(set(sources)) < len(members):
            return 0.0
        ways = itertools.permutations(shares, len(members))
        factor *= shares[sources].prod() / sum(map(math.prod, ways))
    return factor


def clusters_of(labels):
    return [tuple(np.flatnonzero(np.asarray(labels) == label)) for label in np.unique(labels)]


def log_likelihood(records, labels, distortion, shares, concentration, one_per_source=False):
    total = 0.0
    for members in clusters_of(labels):
        if not (factor := cluster_factor(records, members, one_per_source)):
            return -np.inf
        total += math.log(factor)
        for field, params in enumerate(zip(distortion, shares, concentration, strict=True)):
            total += math.log(field_likelihood(records, field, members, *params))
    return total


#: Distortion, each grade's share, and concentration, for the fields of ``six_records``.
PARAMS = (
    np.array([0.5, 0.3, 0.4]),
    np.array([[0.3, 0.1, 0.2], [0.1, 0.2, 0.3], [0.2, 0.2, 0.1]]),
    np.array([1.5, 4.0, 0.7]),
)
