"""`compile_model`, and the model that it returns, whose methods measure before Stan runs."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

from pystanpf.program.built import BuildOptions, Built
from pystanpf.sources.plain import prepared
from pystanpf.toolchain.program import Program

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _measuring_first(method: _Method) -> _Method:
    signature = inspect.signature(method)

    @functools.wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        arguments = signature.bind(*args, **kwargs).arguments
        model = arguments.pop("self")
        arguments, settings = prepared(model, method.__name__, arguments)
        result = method(model, **arguments)
        result.filter_settings = settings
        return result

    return cast(_Method, wrapper)


class Model(Built):
    """A `cmdstanpy.CmdStanModel` that can call the particle filter. See `compile_model`.

    If the data have no ``pf``, or one that names no resampler, then ``sample``, ``optimize``,
    ``laplace_sample``, ``pathfinder`` and ``variational`` first find the posterior. They start
    there, and choose what ``pf`` leaves open so that the filter's error is harmless. If no filter
    of the given size will do, they raise a ``RuntimeError`` that says what would. The result's
    attribute ``filter_settings`` is the filter that ran.

    A model pickles by value, as its program and options: unpickling loads it from that machine's
    cache, or builds it there.
    """

    sample = _measuring_first(Built.sample)
    optimize = _measuring_first(Built.optimize)
    laplace_sample = _measuring_first(Built.laplace_sample)
    pathfinder = _measuring_first(Built.pathfinder)
    variational = _measuring_first(Built.variational)


def compile_model(
    stan_file: str | os.PathLike[str],
    *,
    kernel: str = "auto",
    toolchain: str | None = None,
    include_paths: Iterable[str | os.PathLike[str]] = (),
    cxx: str | None = None,
    cxx_flags: str | Sequence[str] | None = None,
    progress: bool = True,
) -> Model:
    """Build a Stan program, or load it from the cache if nothing in it has changed.

    Args:
        stan_file: The program. It need not use the filter.
        kernel: ``"compiled"`` turns the model's functions into SIMD C++, and fails on Stan code
            that it does not cover. ``"autodiff"`` runs any Stan code, more slowly. ``"auto"``
            compiles each function that it can, and warns of the rest.
        toolchain: ``"auto"`` uses an installed CmdStan or BridgeStan where it finds one, and
            otherwise the Stan that came with pystanpf. ``"bundled"`` always uses the latter, and
            ``"installed"`` insists on CmdStan. The default is PYSTANPF_TOOLCHAIN, or ``"auto"``.
        include_paths: Where ``#include`` looks, after the program's own folder.
        cxx: The C++ compiler. The default is CXX, or else the first on the PATH.
        cxx_flags: Flags in place of ``-march=native``, such as ``"-march=x86-64-v3"`` for AVX2.
            The default is PYSTANPF_CXX_FLAGS, if that is set.
        progress: Whether a build shows its progress on stderr.

    Raises:
        ValueError: The program is not valid Stan, or declares the filter's functions wrongly.
        RuntimeError: A tool is missing, or the C++ build failed.
    """
    if isinstance(include_paths, str | os.PathLike):
        include_paths = [include_paths]
    program = Program.read(stan_file, include_paths)
    return Model(program, BuildOptions(kernel, toolchain, cxx, cxx_flags, progress))
