import itertools

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from rapidfuzz.distance import OSA

import pymc_microcluster as pmc
from pymc_microcluster.linkage.reading._records import from_public
from pymc_microcluster.linkage.reading._similarity import one_edit_apart, similar_values


def grades(values, kind):
    values = np.array(sorted(values), dtype=object)
    first, second, grade = similar_values(values, kind)
    return dict(zip(zip(values[first], values[second], strict=True), grade.tolist(), strict=True))


@example({"11a", "a11"})
@given(st.sets(st.text("ab1語", min_size=1, max_size=5), max_size=30))
def test_hashing_finds_exactly_the_valuesone_edit_apart(values):
    values = np.array(sorted(values), dtype=object)
    found = {frozenset(p) for pairs in one_edit_apart(values) for p in zip(*pairs, strict=True)}
    pairs = itertools.combinations(range(len(values)), 2)
    assert found == {frozenset(p) for p in pairs if OSA.distance(*values[list(p)]) == 1}


@pytest.mark.parametrize(
    ("kind", "pair", "grade"),
    [
        ("name", ("maier", "meier"), 0),
        ("name", ("schmidt", "schmitz"), 1),
        ("name", ("rob", "robert"), 2),
        ("name", ("ann", "bob"), None),
        ("code", ("4152327", "4153227"), 0),
        ("code", ("4152327", "4152399"), None),
        ("name", ("r", "robert"), 2),
        ("date", ("19661230", "19670103"), 0),
        ("date", ("19670103", "19680103"), 1),
        ("date", ("19670112", "19671201"), 1),
        ("date", ("19670103", "19670129"), 2),
        ("number", ("100", "99"), 0),
        ("text", ("learningwithmaliciouserrors", "learningwithmaliciouserrorsabstract"), 1),
        ("category", ("a", "b"), None),
    ],
)
def test_grades(kind, pair, grade):
    assert grades(pair, kind).get(pair) == grade


def test_lists_are_symmetric_sorted_and_within_their_field():
    words = from_public(
        pmc.encode_records(pmc.datasets.simulate_records(400, random_seed=0).data)
    ).vocabulary
    owners = np.repeat(np.arange(len(words.table)), np.diff(words.starts))
    others, grade = np.divmod(words.similar, 4)
    assert len(owners) > 400
    assert np.all(np.diff(owners * len(words.table) + others) > 0)
    assert set(zip(owners, others, grade, strict=True)) == set(
        zip(others, owners, grade, strict=True)
    )
    assert np.array_equal(*(np.searchsorted(words.offsets, x, "right") for x in (owners, others)))


def test_values_that_all_resemble_each_other_give_short_lists():
    values = ["王" + chr(0x4E00 + offset) for offset in range(5000)]
    assert len(grades(values, "name")) < 100 * len(values)
