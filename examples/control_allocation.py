"""Which actuators to buy: a MILP around the block.

Column i of B is the force and torque of actuator i. A controller sends u = H d for a demand d.
It must meet every demand within the actuators' limits, using only the ones that were bought.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ginv as ginv

AXES = ["surge", "sway", "yaw"]
ACTUATORS = ["port", "starboard", "bow", "stern", "diagonal", "centre"]
B = np.array([[1, 1, 0, 0, 0.7, 1], [0, 0, 1, 1, 0.7, 0], [0.5, -0.5, 2, -2, 0.3, 0]])
PRICE = dict(zip(ACTUATORS, [3, 3, 4, 4, 5, 6], strict=True))
LIMIT = dict(zip(ACTUATORS, [1, 1, 0.6, 0.6, 1, 2.5], strict=True))
DEMANDS = np.array([[1.8, 0, 0], [0, 1, 0], [0, 0, 1.5], [1, 0.5, 0.5]])
LARGEST_GAIN = 10

m = pyo.ConcreteModel()
m.g = ginv.GeneralizedInverse(A=B, properties="P13", columns=ACTUATORS, rows=AXES)
m.buy = pyo.Var(ACTUATORS, domain=pyo.Binary)


@m.Constraint(ACTUATORS, AXES, [-1, 1])
def only_if_bought(m, actuator, axis, sign):
    return sign * m.g.H[actuator, axis] <= LARGEST_GAIN * m.buy[actuator]


@m.Constraint(ACTUATORS, range(len(DEMANDS)))
def saturation(m, actuator, k):
    command = sum(m.g.H[actuator, axis] * DEMANDS[k, j] for j, axis in enumerate(AXES))
    return -LIMIT[actuator], command, LIMIT[actuator]


m.cost = pyo.Objective(expr=sum(PRICE[a] * m.buy[a] for a in ACTUATORS) + 0.01 * m.g.norm1)
pyo.SolverFactory("highs").solve(m)

H = m.g.value()
bought = [actuator for actuator in ACTUATORS if m.buy[actuator].value > 0.5]
print("buy", ", ".join(bought), "for", sum(PRICE[actuator] for actuator in bought))
print(H.round(3) + 0)
