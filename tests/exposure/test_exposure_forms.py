"""The in-memory forms of an exposure."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from mrf_stats import Exposure, InfeasibleError

MATRIX = [[1, 1, 0], [1, 0, 0.5]]
matrices = st.integers(1, 5).flatmap(
    lambda k: st.lists(st.lists(st.floats(0, 1e6), min_size=k, max_size=k).filter(any), min_size=1, max_size=5)
)


@pytest.mark.parametrize(
    "spec",
    [
        np.array(MATRIX),
        sparse.coo_array(MATRIX),
        pd.DataFrame(MATRIX),
        "1 1 | 0; 1 0 | .5",
        "\n 1 1 0\n 1 0 5e-1\n",
        {"a": [0, 1], "b": [0], "c": {1: 0.5}},
    ],
)
def test_forms(spec):
    assert_array_equal(Exposure.parse(spec).matrix, MATRIX)


def test_names_come_in_order_of_first_mention():
    exposure = Exposure.parse({"flood": ["B", "A"], "fire": {"C": 0.5}, "unused": []})
    assert (exposure.components, exposure.factors) == (("B", "A", "C"), ("flood", "fire", "unused"))
    assert Exposure.parse(exposure.to_frame()) == exposure


def test_ready_made_matrices():
    assert_array_equal(Exposure.parse(2).matrix, [[1], [1]])
    assert_array_equal(Exposure.nested(3).matrix, np.tril(np.ones((3, 3))))
    assert Exposure.all_subsets(3) == Exposure.parse("1 0 0 1 1 0 1; 0 1 0 1 0 1 1; 0 0 1 0 1 1 1")
    sectors = Exposure.sectors({"x": "oil", "y": "banks", "z": "oil"})
    assert sectors.components == ("x", "y", "z")
    assert_array_equal(sectors.matrix[:, 3:], [[1, 0, 1], [0, 1, 1], [1, 0, 1]])
    assert Exposure.sectors(np.arange(200_000) % 7).to_sparse().nnz == 600_000


def test_the_callers_matrix_is_copied():
    source = sparse.csc_array(MATRIX)
    exposure = Exposure.parse(source)
    source.data[:] = 7
    assert_array_equal(exposure.matrix, MATRIX)


FAULTS = {
    "a row of zeros": ("1 1; 0 0", "component 1"),
    "a short row": ("1 1; 1", "row 1 has 1 entries"),
    "a word": ("1 a; 1 1", "column 1 is 'a'"),
    "commas and spaces": ("1,5 1; 1 1", "mixes commas"),
    "a negative loading": ([[1, -1]], "non-negative"),
    "NaN": ([[1, np.nan]], "finite"),
    "one dimension": ([1, 1], "1 dimensions"),
    "names and positions": ({"a": ["x", 0]}, "names throughout"),
    "no components": (0, "exposure=0"),
    "a missing file": ("missing.csv", "not a file"),
}


@pytest.mark.parametrize(("spec", "message"), FAULTS.values(), ids=FAULTS)
def test_faults_are_named(spec, message):
    with pytest.raises(ValueError, match=message):
        Exposure.parse(spec)


OVERSIZED = {
    "a view with too many cells": lambda: Exposure(np.broadcast_to(True, (10**6, 10**6))),
    "a view with too many non-zeros": lambda: Exposure(np.broadcast_to(True, (10**4, 10**4))),
    "a list of repeated rows": lambda: Exposure([[1] * 10**6] * 10**6),
    "a range of members": lambda: Exposure({"flood": range(10**12)}),
    "an iterator of members": lambda: Exposure({"flood": itertools.repeat("A", 10**12)}),
    "many large factors": lambda: Exposure(dict.fromkeys(range(10**5), range(10**6))),
    "a range of names": lambda: Exposure(2, components=range(10**12)),
    "a range of sectors": lambda: Exposure.sectors(range(10**12)),
}


@pytest.mark.parametrize("make", OVERSIZED.values(), ids=OVERSIZED)
def test_sizes_are_checked_before_anything_is_converted(make):
    with pytest.raises(InfeasibleError):
        make()


def test_sectors_take_an_iterator():
    assert Exposure.sectors(iter("aab")) == Exposure.sectors(["a", "a", "b"])


@given(matrices, st.sampled_from([" ", ", ", "\t", " | "]), st.sampled_from([";", "\n", " ;\r\n"]))
def test_printed_matrices_read_back(rows, between_cells, between_rows):
    text = between_rows.join(between_cells.join(map(repr, row)) for row in rows)
    assert_array_equal(Exposure.parse(text).matrix, rows)


@given(st.text("0123456789 .,;|e+-[]\n\tx", max_size=30))
def test_any_text_is_read_or_refused(text):
    try:
        matrix = Exposure.parse(text).matrix
    except ValueError as error:
        assert "exposure" in str(error)
    else:
        assert np.isfinite(matrix).all() and (matrix >= 0).all() and matrix.any(1).all()
