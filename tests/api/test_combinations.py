"""The manual's table of options that go together is what `sparse_inverse` does."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import pyomo_ginv as ginv

A = ginv.random_matrix(5, 5, rank=2, seed=0)
OPTIONS = {
    "`max_rank`": {"max_rank": 3},
    "`max_rows`": {"max_rows": 3},
    '`objective="l21"`': {"objective": "l21"},
    '`objective="rows"`': {"objective": "rows"},
    '`objective="nnz"`': {"objective": "nnz"},
    "`max_noise`": {"max_noise": 1.1},
    "`max_output_noise`": {"max_output_noise": 1.1},
    "`covariance=`": {"covariance": np.arange(1, 6)},
    '`objective="columns"`': {"objective": "columns"},
    "P3": {"properties": "P13"},
    "`symmetric=True`": {"symmetric": True},
    "`costs=`": {"costs": 1 + np.eye(5)},
    "`bounds=` or infinite costs": {"bounds": (-1e3, 1e3)},
    "P4": {"properties": "P14"},
    "a Pyomo solver": {"solver": "clarabel"},
}


def pairs_in_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "choosing.md").read_text(encoding="utf-8")
    table = page.split("| cannot be combined with |\n")[1].split("\n\n")[0]
    for line in table.splitlines()[1:]:
        these, those = (cell.strip().split(", ") for cell in line.strip("|").split("|"))
        those = [*these, *those[1:]] if those[0] == "each other" else those
        assert {*these, *those} <= set(OPTIONS)
        yield from map(frozenset, itertools.product(these, those))


PAIRS = [
    (one, other)
    for one, other in itertools.combinations(OPTIONS, 2)
    if not OPTIONS[one].keys() & OPTIONS[other].keys()
]
REFUSED = set(pairs_in_the_manual())


@pytest.mark.parametrize(("one", "other"), [pair for pair in PAIRS if frozenset(pair) in REFUSED])
def test_the_pairs_in_the_table_are_refused(one, other):
    with pytest.raises(ginv.InputError, match="cannot be combined"):
        ginv.sparse_inverse(A @ A.T, **OPTIONS[one], **OPTIONS[other])


@pytest.mark.parametrize(("one", "other"), [p for p in PAIRS if frozenset(p) not in REFUSED])
def test_all_other_pairs_give_an_inverse(one, other):
    B = A @ A.T
    H = ginv.sparse_inverse(B, **OPTIONS[one], **OPTIONS[other]).H
    np.testing.assert_allclose(B @ H @ B, B, atol=1e-6)
