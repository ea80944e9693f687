"""Stan's functions on the compiled kernel. ``FUNCTIONS`` is the whole list."""

from . import algebra, containers, densities, draws, elementary, reductions  # noqa: F401
from .containers import size
from .table import FUNCTIONS, apply

__all__ = ["FUNCTIONS", "apply", "size"]
