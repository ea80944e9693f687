"""Differentiable particle filters for state-space models in Stan."""

from pystanpf.model import Model, compile_model
from pystanpf.settings import Settings
from pystanpf.toolchain import get_include

__all__ = [
    "Model",
    "Settings",
    "compile_model",
    "get_include",
]
