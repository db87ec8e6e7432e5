"""A method of one's own on the Relaxation protocol: the worst cuts first, twice as many a round."""

import pyomo_ginv as ginv


def doubling_cuts(relaxation: ginv.Relaxation, *, first: int = 2):
    yield relaxation.solve()
    count = first
    while relaxation.add_cuts(max_cuts=count, order="most-violated"):
        yield relaxation.solve()
        count *= 2


A = ginv.random_matrix(14, 14, rank=7, seed=0)

# tradeoff checks each solution, and stops at the first reflexive one.
runs = {s: ginv.tradeoff(A, doubling_cuts, solver=s, first=4) for s in ("native", "highs")}
print(runs["native"])
