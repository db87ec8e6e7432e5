"""Count the equations of P1 and P3, as printed and as needed."""

import pyomo.environ as pyo

import pyomo_ginv as ginv

A = ginv.random_matrix(6, 5, rank=2, seed=0)
m = pyo.ConcreteModel()
m.textbook = ginv.GeneralizedInverse(A=A, properties="P13", formulation="textbook")
m.compact = ginv.GeneralizedInverse(A=A, properties="P13")

printed = len(m.textbook.P1) + len(m.textbook.P3)  # m n + m (m - 1)
needed = len(m.compact.P13)  # r m
print(f"{printed} equations as printed, {needed} independent")
