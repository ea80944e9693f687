"""A built program: cmdstanpy's model, on data that we prepare, with its shared library."""

import contextlib
import contextvars
import functools
import inspect
import json
import logging
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, cast

import bridgestan
from cmdstanpy import CmdStanModel

from pystanpf.program.data import Data, digest, naming_missing, prepare_data
from pystanpf.program.previous_fit import is_container, settings_of, write_chains
from pystanpf.program.settings import LINEARISING, Settings, linearises
from pystanpf.toolchain.choice import Locations, build
from pystanpf.toolchain.errors import StanError, naming_old_runtime
from pystanpf.toolchain.program import Job, Program, StancOutput, run_stanc, source_info

KERNELS = ("auto", "compiled", "autodiff")

# The bundled executable gets these at their first use.
_OPTIMIZERS = ("optimize", "laplace_sample", "pathfinder")
_inside_cmdstanpy = contextvars.ContextVar("inside_cmdstanpy", default=False)

_NO_TARGET = (
    "The filter cannot call a function with the suffix _lp, so do not rename it. A density returns "
    "its value: in place of `y ~ normal(x, s);` or `target += ...;`, write "
    "`return normal_lpdf(y | x, s);`, and add up several terms in a local variable."
)

_Method = TypeVar("_Method", bound=Callable[..., Any])


def translate_program(program: Program, stanc: Path, kernel: str) -> tuple[Job, str]:
    """Return what to build and the kernel that it uses, and pass on the compilers' warnings."""
    if kernel not in KERNELS:
        raise ValueError(f"kernel must be one of {KERNELS}, not {kernel!r}.")
    uses_filter = program.mentions("particle_")
    try:
        output = run_stanc(stanc, program, allow_undefined=uses_filter)
    except StanError as error:
        if uses_filter and "Target can only be accessed" in str(error):
            raise StanError(f"{error}\n\n{_NO_TARGET}") from None
        raise
    if output.warnings:
        logging.getLogger("pystanpf").warning("%s", output.warnings)
    if not uses_filter:
        return Job(program), "autodiff"

    from pystanpf.compiler import translate

    translation = translate(output.mir, kernel=kernel)
    for message in translation.warnings:
        warnings.warn(message, stacklevel=4)
    job = Job(program, translation.header, translation.source, translation.lean_source)
    return job, translation.kernel


@dataclass(frozen=True)
class BuildOptions:
    """`compile_model`'s arguments as given, so that another machine resolves them afresh."""

    kernel: str
    toolchain: str | None
    cxx: str | None
    cxx_flags: str | Sequence[str] | None
    progress: bool


class _ThreadSetting:
    """Puts STAN_NUM_THREADS back when the last concurrent run ends.

    cmdstanpy leaves its own value in the environment, where BridgeStan would find it.
    """

    _lock = threading.Lock()
    _runs = 0
    _saved: str | None = None

    @classmethod
    @contextlib.contextmanager
    def preserved(cls) -> Iterator[None]:
        with cls._lock:
            if cls._runs == 0:
                cls._saved = os.environ.get("STAN_NUM_THREADS")
            cls._runs += 1
        try:
            yield
        finally:
            with cls._lock:
                cls._runs -= 1
                if cls._runs == 0 and cls._saved is None:
                    os.environ.pop("STAN_NUM_THREADS", None)
                elif cls._runs == 0 and cls._saved is not None:
                    os.environ["STAN_NUM_THREADS"] = cls._saved


@contextlib.contextmanager
def _running_cmdstanpy() -> Iterator[None]:
    """Tell `Built.exe_file` that the executable already has what its caller needs."""
    token = _inside_cmdstanpy.set(True)
    try:
        yield
    finally:
        _inside_cmdstanpy.reset(token)


@contextlib.contextmanager
def _without_info_lines() -> Iterator[None]:
    """cmdstanpy 1 logs each chain's start and end. Its `disable_logging` would hide errors too."""

    def is_not_info(record: logging.LogRecord) -> bool:
        return record.levelno != logging.INFO

    logger = logging.getLogger("cmdstanpy")
    logger.addFilter(is_not_info)
    try:
        yield
    finally:
        logger.removeFilter(is_not_info)


def _needs_process_per_chain(arguments: dict[str, Any]) -> bool:
    """With all chains in one process, cmdstanpy passes on only the first chain's seed and step
    size, and under ``fixed_param`` not even the number of chains."""
    per_chain = (isinstance(arguments.get(name), list) for name in ("seed", "step_size"))
    return bool(arguments.get("fixed_param")) or any(per_chain)


def _preparing_data(method: _Method) -> _Method:
    """Return a method of `CmdStanModel` whose ``data`` first goes through `prepare_data`."""
    position = list(inspect.signature(method).parameters).index("data")

    @functools.wraps(method)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        data = {}
        if len(args) > position:
            args = (*args[:position], data := prepare_data(args[position]), *args[position + 1 :])
        elif "data" in kwargs:
            kwargs["data"] = data = prepare_data(kwargs["data"])
        if method.__name__ == "sample" and _needs_process_per_chain(kwargs):
            kwargs.setdefault("force_one_process_per_chain", True)
        if method.__name__ in _OPTIMIZERS or (args[0]._is_lean and linearises(data.get("pf"))):
            args[0]._complete()
        with _ThreadSetting.preserved(), naming_missing(data), _running_cmdstanpy():
            return method(*args, **kwargs)

    return cast(_Method, wrapper)


class Built(CmdStanModel):
    """A program that is ready to run. Its methods run Stan on just what they are given."""

    def __init__(self, program: Program, options: BuildOptions) -> None:
        self._program, self._options = program, options
        where = Locations.find(options.toolchain)
        self._stanc = where.stanc
        job, self._kernel = translate_program(program, self._stanc, options.kernel)
        self._is_lean = bool(job.lean_kernel)
        self._executable, self._library, self._complete = build(
            job, where, cxx=options.cxx, cxx_flags=options.cxx_flags, progress=options.progress
        )
        with _running_cmdstanpy():
            super().__init__(exe_file=str(self._executable))
        self._stan_file = str(program.path)
        self._name = program.path.stem.replace(",", "_")  # cmdstanpy joins file names with commas

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._program, self._options)

    def __repr__(self) -> str:
        return f"<pystanpf model {self._stan_file!r}, {self.kernel} kernel>"

    @property
    def kernel(self) -> str:
        """The kernel in use: ``"compiled"``, ``"autodiff"``, or ``"mixed"`` for some of each."""
        return self._kernel

    @property
    def exe_file(self) -> str:
        """The path of the executable. Any of its parts that were left for later are built first."""
        if not _inside_cmdstanpy.get():
            self._complete()
        return str(self._executable)

    def exe_info(self) -> dict[str, str]:
        """Return the executable's Stan version and build options."""
        with _running_cmdstanpy():
            return super().exe_info()

    @property
    def library(self) -> Path:
        """The shared library that `bridgestan.StanModel` loads. It may be built on first use."""
        return self._library(True)

    def bridgestan(
        self, data: Data = None, *, seed: int = 1234, capture_stan_prints: bool = True
    ) -> bridgestan.StanModel:
        """Return the program with ``data`` as a `bridgestan.StanModel`.

        ``seed`` feeds the random draws in ``transformed data``, not the filter's.
        """
        prepared = prepare_data(data)
        with naming_missing(prepared), naming_old_runtime():
            return bridgestan.StanModel(
                self._library(linearises(prepared.get("pf"))),
                json.dumps(prepared),
                seed=seed,
                capture_stan_prints=capture_stan_prints,
                warn=False,  # about loading a library twice, but one in the cache never changes
            )

    def code(self) -> str:
        """Return the program's text as it was built."""
        return self._program.text

    def src_info(self) -> dict[str, Any]:
        """Return stanc's description of the program's inputs, parameters and outputs."""
        return source_info(self._stanc, self._program)

    def generate_quantities(
        self, data: Data = None, previous_fit: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Run the ``generated quantities`` block on each draw of ``previous_fit``.

        This is `cmdstanpy.CmdStanModel.generate_quantities`, and ``previous_fit`` may also be what
        `pystanpf.sample` returns. The filter that a fit records is the default for ``pf``.
        """
        data = prepare_data(data)
        if "pf" not in data and (settings := settings_of(previous_fit)):
            data["pf"] = settings.vector
        if is_container(previous_fit):
            info = self.exe_info()
            release = ".".join(info[f"stan_version_{part}"] for part in ("major", "minor", "patch"))
            names = self.bridgestan(data).param_names()
            previous_fit = write_chains(previous_fit, names, self.name, release)
        run = _preparing_data(CmdStanModel.generate_quantities)
        with _without_info_lines():
            return run(self, data, previous_fit, *args, **kwargs)

    sample = _preparing_data(CmdStanModel.sample)
    optimize = _preparing_data(CmdStanModel.optimize)
    pathfinder = _preparing_data(CmdStanModel.pathfinder)
    laplace_sample = _preparing_data(CmdStanModel.laplace_sample)
    variational = _preparing_data(CmdStanModel.variational)
    log_prob = _preparing_data(CmdStanModel.log_prob)
    diagnose = _preparing_data(CmdStanModel.diagnose)


def program_of(model: Built) -> Program:
    """Return the text that ``model`` was built from. As a method it would be public."""
    return model._program


@functools.lru_cache(maxsize=16)
def translation_of(model: Built) -> StancOutput:
    """Return stanc's typed tree and C++ of that program."""
    return run_stanc(model._stanc, model._program, allow_undefined=True)


def executable_for(model: Built, settings: Settings) -> str:
    """Return the path of an executable that has the proposal of ``settings``."""
    if model._is_lean and settings.proposal in LINEARISING:
        model._complete()
    return str(model._executable)


def sources_of(model: Built) -> list[str]:
    """Return the program's text, and then that of each file that it includes."""
    return [model.code(), *model._program.includes.values()]


def digest_of(sources: Sequence[str]) -> str:
    """Identify a program by its `sources_of`. Stored runs hold this, so it never changes."""
    return digest([sources[0], *sorted(sources[1:])])
