"""Where zero meets an infinite slope, as at a time gap of zero or a count of zero.

A value can be infinite, or sit exactly where a slope is, for a whole range of parameters only if it
does not depend on them. So it passes nothing back. Where the value is finite, as ``sqrt(0)`` is,
the operation's row gives a slope of zero. Where it is not, as in ``exp(a * log(0))``, the operation
that brings it back has a slope of zero, and the reverse pass gates every product from there on. The
autodiff kernel's twin is stan/autodiff/sweep.hpp.
"""

from __future__ import annotations

import math
from collections.abc import Container

from .graph import Node

# Infinite somewhere, at finite operands.
_POLES = frozenset(
    {"log", "log1p", "log2", "log10", "inv", "pow", "atanh", "inv_Phi", "lgamma", "digamma"}
    | {"log_gamma_tail", "log_inc_beta"}
)
# Finite at an infinite last operand, or for the last three at either.
_LEVEL = frozenset(
    {"exp", "expm1", "exp2", "inv", "div", "inv_logit", "log1p_exp", "tanh", "atan", "erf", "erfc"}
    | {"log_Phi", "pow", "atan2", "log_skew_normal_cdf"}
)
_OPAQUE = frozenset({"param", "result", "load"})


class Infinities:
    """``parameters`` numbers the arguments that are taken to be finite."""

    def __init__(self, parameters: Container[int]) -> None:
        self._parameters = parameters
        self._known: dict[Node, bool] = {}

    def absorbed_by(self, node: Node) -> bool:
        """Whether ``node`` may be finite though an operand is not."""
        operands = node.args[1:] if node.op == "div" else node.args
        return node.op in _LEVEL and any(map(self._possible, operands))

    def _possible(self, node: Node) -> bool:
        if node not in self._known:
            self._known[node] = node.kind == "real" and (
                self._arises(node) or any(map(self._possible, node.args))
            )
        return self._known[node]

    def _arises(self, node: Node) -> bool:
        if node.op == "const":
            return math.isinf(node.value)
        if node.op == "div":
            return not node.args[1].value
        if node.op == "read":
            return node.attr not in self._parameters
        return node.op in _POLES or node.op in _OPAQUE
