"""An objective that is the user's plus some terms, and follows later edits of the user's."""

from __future__ import annotations

import inspect
from typing import Any

from pyomo.core import minimize, value
from pyomo.core.base.objective import ScalarObjective


class PenalizedObjective(ScalarObjective):
    """It renews itself when read. Holding the user's Objective as a named expression would be
    simpler, but some solver interfaces cannot walk one."""

    def follow(self, own: Any, terms: Any) -> None:
        # In a list, or a clone would not replace them with its own.
        self.followed = [own, terms, None, None]
        self._renew()

    def _renew(self) -> None:
        if (followed := vars(self).get("followed")) is None:
            return
        own, terms, expression, sense = followed
        if own.expr is expression and own.sense == sense:
            return
        followed[2:] = own.expr, own.sense
        sign = 1 if own.sense == minimize else -1
        self.set_sense(own.sense)
        if _is_being_scaled():  # the user's has been already; hand over only the rest
            self.set_value(sign * terms)
            followed[1] = None
        elif terms is not None:
            self.set_value(own.expr + sign * terms)

    @property
    def expr(self) -> Any:
        return self.args[0]

    @expr.setter
    def expr(self, expression: Any) -> None:
        self.set_value(expression)

    @property
    def args(self) -> Any:
        self._renew()
        followed = vars(self).get("followed")
        if followed and followed[1] is None and not _is_being_scaled():
            own, factors = followed[0], self.model().component_scaling_factor_map
            del self.followed
            self.set_value(
                own.expr * (factors.get(self, 1) / factors.get(own, 1)) + super().args[0]
            )
        return super().args

    @property
    def sense(self) -> Any:
        self._renew()
        return super().sense

    @sense.setter
    def sense(self, sense: Any) -> None:
        self.set_sense(sense)

    def __call__(self, exception: Any = True) -> Any:  # noqa: FBT002 (Pyomo's)
        return value(self.expr, exception=bool(exception))


def _is_being_scaled() -> bool:
    """core.scale_model rewrites the user's objective and then this one, which must not be taken
    for an edit: the user's part would be scaled twice."""
    frame = inspect.currentframe()
    while (
        frame is not None
        and frame.f_globals.get("__name__") != "pyomo.core.plugins.transform.scaling"
    ):
        frame = frame.f_back
    return frame is not None
