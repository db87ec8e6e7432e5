"""Rank one: all of H sits in the row of A's longest column."""

import numpy as np

import pyomo_ginv as ginv

u, v = np.array([1.0, 2, 2]), np.array([1.0, -4, 2])
A = np.outer(u, v)

# P1 and P3 say v' H = u' / |u|^2, and the cheapest way to make v' h = c uses the largest |v_i|.
by_hand = np.zeros((3, 3))
by_hand[1] = u / (u @ u) / v[1]

computed = ginv.sparse_inverse(A, "P13")
print(by_hand, computed, sep="\n")
