"""Random members of the families of matrices that users bring, with about so many rows."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator


def _edges(rng: Generator, nodes: int) -> np.ndarray:
    """Return the edges of a grid, of a ring with some shortcuts, or of a tree with more edges."""
    kind = rng.integers(3)
    if kind == 0:
        at = np.arange(nodes // (side := round(nodes**0.5)) * side).reshape(side, -1)
        across = np.c_[at[:, :-1].ravel(), at[:, 1:].ravel()]
        return np.r_[across, np.c_[at[:-1].ravel(), at[1:].ravel()]]
    if kind == 1:
        tails = np.tile(np.arange(nodes), 2)
        heads = (tails + np.repeat([1, 2], nodes)) % nodes
        moved = nodes + rng.choice(nodes, nodes // 3, replace=False)
        heads[moved] = (tails[moved] + rng.integers(3, nodes - 3, len(moved))) % nodes
        return np.c_[tails, heads]
    tree = np.c_[np.arange(1, nodes), rng.integers(np.arange(1, nodes))]
    tails = rng.integers(nodes, size=nodes // 2)
    return np.r_[tree, np.c_[tails, (tails + rng.integers(1, nodes, len(tails))) % nodes]]


def incidence(rng: Generator, rows: int) -> np.ndarray:
    """Nodes by arcs. One time in three, a node's row is left out."""
    nodes = np.eye((edges := _edges(rng, rows)).max() + 1)
    A = (nodes[edges[:, 0]] - nodes[edges[:, 1]]).T
    return A[1:] if rng.random() < 1 / 3 else A


def laplacian(rng: Generator, rows: int) -> np.ndarray:
    """Of a graph whose weights are equal, or spread over several powers of ten."""
    nodes = np.eye((edges := _edges(rng, rows)).max() + 1)
    arcs = nodes[edges[:, 0]] - nodes[edges[:, 1]]
    weights = rng.lognormal(0, rng.choice([0, 1.5]), (len(edges), 1))
    return arcs.T @ (weights * arcs)


def adjacency(rng: Generator, rows: int) -> np.ndarray:
    edges = _edges(rng, rows)
    A = np.zeros((edges.max() + 1,) * 2)
    A[edges[:, 0], edges[:, 1]] = A[edges[:, 1], edges[:, 0]] = 1
    return A


def design(rng: Generator, rows: int) -> np.ndarray:
    """An intercept, all the dummy columns of a few factors, and perhaps some measured columns."""
    levels = rng.integers(2, max(4, min(13, rows // 5)), rng.integers(2, 5))
    dummies = [np.eye(count)[rng.integers(count, size=rows)] for count in levels]
    measured = rng.integers(1, 90, (rows, rng.integers(3)))
    return np.hstack([np.ones((rows, 1)), *dummies, measured])


def hierarchy(rng: Generator, rows: int) -> np.ndarray:
    """The summing matrix of a total, its groups and their leaves."""
    leaves = int(0.8 * rows)
    levels = [np.sort(rng.integers(count, size=leaves)) for count in (1, 3, rows - leaves)]
    sums = [np.unique(each)[:, None] == each for each in levels]
    return np.vstack([*sums, np.eye(leaves)])


def filter_bank(rng: Generator, rows: int) -> np.ndarray:
    """Three short filters, each shifted by two samples from row to row."""
    shifts, taps = rows // 3, rng.standard_normal((3, rng.integers(3, 8)))
    padded = np.pad(taps, ((0, 0), (0, 2 * shifts - taps.shape[1])))
    return np.vstack([np.roll(padded, 2 * at, axis=1) for at in range(shifts)])


def _sizes(rng: Generator, rows: int) -> tuple[int, int]:
    """Return the number of columns, and the rank."""
    columns = int(np.clip(rows * rng.uniform(0.3, 1.2), 10, 60))
    return columns, int(min(rows, columns) * rng.uniform(0.3, 0.9))


def integer(rng: Generator, rows: int) -> np.ndarray:
    columns, rank = _sizes(rng, rows)
    return 1.0 * rng.integers(-3, 4, (rows, rank)) @ rng.integers(-2, 3, (rank, columns))


def tied(rng: Generator, rows: int) -> np.ndarray:
    """Zeros and ones, with repeated rows and columns."""
    columns, rank = _sizes(rng, rows)
    core = 1.0 * (rng.random((2 * rank, rank)) < 0.25)
    return core[np.ix_(rng.integers(2 * rank, size=rows), rng.integers(rank, size=columns))]


def random(rng: Generator, rows: int) -> np.ndarray:
    columns, rank = _sizes(rng, rows)
    return rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))


FAMILIES = (incidence, laplacian, adjacency, design, hierarchy, filter_bank, integer, tied, random)
