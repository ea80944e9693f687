"""Differentiable particle filters for state-space models in Stan."""

__all__: list[str] = []
