"""The arguments that Stan Math accepts, for those of its elementary functions that check any.

Most of them let a NaN through, and return NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ..ir.graph import Node


def _is_nan(*values: Node) -> Node:
    return ~values[0].eq(values[0]) | (_is_nan(*values[1:]) if values[1:] else False)


def _between(low: float, high: float) -> Callable[[Node], Node]:
    return lambda x: (x >= low) & (x <= high)


DOMAINS: dict[str, Callable[..., Node]] = {
    "Phi": lambda x: ~_is_nan(x),
    "acosh": lambda x: ~(x < 1),
    "atanh": lambda x: ~((x < -1) | (x > 1)),
    "binary_log_loss": lambda k, p: ~(k.eq(0) & (p > 1)),
    "gamma_p": lambda a, x: _is_nan(a, x) | ((a > 0) & (x >= 0)),
    "gamma_q": lambda a, x: ~((a <= 0) | (x < 0)),
    "inc_beta": lambda a, b, x: (a >= 0) & (b >= 0) & (a + b > 0) & _between(0, 1)(x),
    "inv_Phi": _between(0, 1),
    "inv_erfc": lambda x: ~((x < 0) | (x > 2)),
    "lambert_w0": lambda x: x >= -1 / math.e,
    "lambert_wm1": _between(-1 / math.e, 0),
    "lbeta": lambda a, b: _is_nan(a, b) | ((a >= 0) & (b >= 0)),
    "lchoose": lambda n, k: _is_nan(n, k) | ((n >= -1) & (k >= -1) & (n + 1 - k >= 0)),
    "log1m": lambda x: ~(x > 1),
    "log1p": lambda x: ~(x < -1),
    "log_falling_factorial": lambda x, n: _is_nan(x, n) | (x > 0),
    "log_rising_factorial": lambda x, n: _is_nan(x, n) | (x > 0),
    "std_normal_qf": _between(0, 1),
    "tgamma": lambda x: ~((x <= 0) & x.eq(x.graph.op("floor", x))),
}
