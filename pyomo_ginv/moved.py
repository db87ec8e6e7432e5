"""The places where pickles of earlier releases look for classes that have moved since.

A pickle names each class by its module. Importing the package registers a stand-in module for
each old path, which looks the class up at its present place.
"""

from __future__ import annotations

import pkgutil
import sys
from types import ModuleType

_TOO_MANY_ROWS = {"TooManyRows": "native.side_constraints:TooManyRows"}
_INFEASIBLE_BOUNDS = {"InadmissibleError": "native.weights:InfeasibleBoundsError"}
# These are the errors that a stored `Tradeoff` may have ended with.
MOVED: dict[str, dict[str, str]] = {
    "native.composed": {},
    "native.composed.problem": _TOO_MANY_ROWS,
    "native.composed.route": {"NoConvergence": "errors:UndecidedError"},
    "native.side": _TOO_MANY_ROWS,
    "native.prices": _INFEASIBLE_BOUNDS,
}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> object:
        if (place := MOVED[self.__name__.removeprefix("pyomo_ginv.")].get(name)) is None:
            raise AttributeError(name)
        return pkgutil.resolve_name(f"pyomo_ginv.{place}")


sys.modules.update({f"pyomo_ginv.{old}": _OldModule(f"pyomo_ginv.{old}") for old in MOVED})
