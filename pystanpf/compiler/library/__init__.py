"""Stan's functions on the compiled kernel. ``FUNCTIONS`` is the whole list."""

from . import dynamics, families, multivariate, ordering  # noqa: F401
from .containers import size
from .table import FUNCTIONS, apply

__all__ = ["FUNCTIONS", "apply", "size"]
