"""The values of all fields in one numbering, with their frequencies and similar values.

Each field is turned into numbers on its own. What joins the fields then reads no text.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster.linkage.reading._dependence import bin_values
from pymc_microcluster.linkage.reading._fields import Field
from pymc_microcluster.linkage.reading._frequencies import value_frequencies
from pymc_microcluster.linkage.reading._similarity import N_GRADES, similar_values
from pymc_microcluster.numerics.neighbours._pairs import stable_order


class Vocabulary(NamedTuple):
    """The values of all fields, numbered in one sequence.

    Attributes
    ----------
    offsets
        ``(fields + 1,)``: where each field's values start. A field's last value stands for all
        those that the table does not hold.
    table
        ``(values, 1 + N_GRADES)``: a value's frequency in its field, then for each grade one over
        its number of similar values, or zero if it has none.
    starts, similar
        ``similar[starts[v]:starts[v + 1]]`` holds ``4 * other + grade``, in rising order, for each
        value that is similar to ``v``. The relation is symmetric.
    graded
        ``(fields, N_GRADES)``: one where a field has any similar values of that grade, else zero.
    """

    offsets: np.ndarray
    table: np.ndarray
    starts: np.ndarray
    similar: np.ndarray
    graded: np.ndarray


class CodedField(NamedTuple):
    """A field without its text, and with its values numbered from zero."""

    kind: str
    codes: np.ndarray
    #: For each value, the rows that hold it and its bin for :func:`fit_dependence`.
    counts: np.ndarray
    bins: np.ndarray
    #: ``(N_GRADES, values + 1)``: how many similar values of each grade a value has.
    n_similar: np.ndarray
    #: Those values, as in :class:`Vocabulary`.
    similar: np.ndarray


def code_field(field: Field, similar: bool, is_alone: bool) -> CodedField:
    """Turn a field into numbers, with its ``similar`` values or with none."""
    column = field.column
    first, second, grades = similar_values(column.values, field.kind if similar else "category")
    if is_alone:
        # With no other column to bear it out, a loose resemblance or another number is as likely
        # between distinct entities.
        digits = pd.factorize(pd.Series(column.values).str.replace(r"\D", "", regex=True))[0]
        close = (grades < N_GRADES - 1) & (digits[first] == digits[second])
        first, second, grades = first[close], second[close], grades[close]
    owners, others = np.concatenate([second, first]), np.concatenate([first, second])
    grades, count = np.tile(grades, 2), len(column.values) + 1
    n_similar = [np.bincount(owners[grades == grade], minlength=count) for grade in range(N_GRADES)]
    # Each value's smaller partners come first and both halves rise, so its list is in order.
    entries = (4 * others + grades)[stable_order(owners)]
    by_value = column.counts(), bin_values(field), np.array(n_similar, np.int32)
    return CodedField(field.kind, column.codes, *by_value, entries)


def join_fields(fields: Sequence[CodedField], *, by_row: bool) -> tuple[np.ndarray, Vocabulary]:
    """Return the codes of all fields in one numbering, and its tables."""
    kinds, own_codes, counts, *_ = zip(*fields, strict=True)
    frequencies = value_frequencies(kinds, list(map(len, counts)), own_codes, counts, by_row=by_row)
    offsets = np.cumsum([0, *(len(field.counts) + 1 for field in fields)])
    starts = np.concatenate([[0], *(field.n_similar.sum(axis=0) for field in fields)]).cumsum()
    codes = np.empty((len(own_codes[0]), len(fields)), np.int32)
    table, similar = np.empty((offsets[-1], 1 + N_GRADES)), np.empty(starts[-1], np.int32)
    for position, field in enumerate(fields):
        first, end = offsets[position : position + 2].tolist()
        codes[:, position] = np.where(field.codes < 0, -1, field.codes + first)
        table[first:end, 0] = frequencies[position]
        table[first:end, 1:] = ((field.n_similar > 0) / np.maximum(field.n_similar, 1)).T
        np.add(field.similar, 4 * first, out=similar[starts[first] : starts[end]])
    graded = np.array([field.n_similar.any(axis=1) for field in fields], float)
    return codes, Vocabulary(offsets, table, starts, similar, graded)
