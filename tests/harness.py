"""Runs the filter and a compiled kernel without Stan, which builds in seconds.

With SANITIZE set, everything is built under the address and undefined-behaviour sanitizers.
With EMULATOR set, CXX is a cross-compiler, and that program runs what it builds.
"""

import contextlib
import ctypes
import functools
import json
import os
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from pystanpf import Settings, toolchain
from pystanpf.compiler import translate
from pystanpf.toolchain import cache
from pystanpf.toolchain.headers import included_headers
from pystanpf.toolchain.program import Program, run_stanc
from pystanpf.toolchain.stan_source import stan_root
from tests import support

SANITIZE = bool(os.environ.get("SANITIZE"))
EMULATOR = os.environ.get("EMULATOR")
_SANITIZERS = ("-O1", "-g1", "-fsanitize=address,undefined,float-cast-overflow")
_FLAGS = (*_SANITIZERS, "-fno-sanitize-recover=all") if SANITIZE else ("-O2",)


class Rejected(Exception):
    """A std::domain_error: Stan would reject the proposal."""


class Stopped(Exception):
    """A std::invalid_argument: Stan would stop the run."""


@functools.cache
def stanc(text):
    model = Program(Path("model.stan"), text, {})
    return run_stanc(stan_root() / "stanc", model, allow_undefined=True)


def mir(text):
    return stanc(text).mir


def compile_cpp(code, cxx_flags, *options, cxx=None, header=False):
    """The path of what was built. That of a header is for g++'s `-include`."""
    source, built = ("unit.hpp", "out/built.gch") if header else ("unit.cpp", "out/built")
    compiler = toolchain.find_compiler(cxx, cxx_flags)
    command = [*compiler.command, *compiler.flags, *_FLAGS, "-Wall", "-Wextra", "-Werror"]
    command += ["-I", toolchain.get_include(), "-isystem", toolchain.boost_include()]

    def make(scratch):
        (scratch / "out").mkdir()
        (scratch / source).write_text(code)
        done = subprocess.run(
            [*command, source, *options, "-o", built],
            cwd=scratch,
            capture_output=True,
            text=True,
            env={k: v for k, v in os.environ.items() if k != "LD_PRELOAD"},
        )
        assert done.returncode == 0, done.stderr[:4000]
        return scratch / "out"

    key = command, compiler.macros, options, header, code, included_headers(code)
    return str(cache.ensure(cache.entry_path("tests", *key), make, progress=False) / "built")


def on_stan_math(code):
    """Load code that includes Stan Math. It is built for a short build, and runs slowly."""
    cxx = shutil.which("clang++")  # It takes a fraction of g++'s time over Stan's templates.
    lib = stan_root() / "lib"
    options = ["-O0", "-w", "-D_REENTRANT", "-DUSING_R", "-DPYSTANPF_PREBUILT", "-shared"]
    options += ["-DEIGEN_DONT_VECTORIZE", "-DEIGEN_NO_DEBUG", "-DEIGEN_UNROLLING_LIMIT=0"]
    options += [compile_cpp('#include "runtime.hpp"', None, "-c", "-O0", cxx=cxx)]
    options += [f"-L{lib}", f"-Wl,-rpath,{lib}", "-ltbb"]
    return ctypes.CDLL(compile_cpp(code, None, *options, cxx=cxx))


class _Emulated:
    """The harness in another process: see cpp/remote.cpp."""

    def __init__(self, path):
        self._process = subprocess.Popen([EMULATOR, path], stdin=-1, stdout=-1)

    def _take(self, dtype):
        size = np.frombuffer(self._process.stdout.read(8), np.int64)[0]
        return np.frombuffer(self._process.stdout.read(size * np.dtype(dtype).itemsize), dtype)

    def __call__(self, name, arrays, vary):
        runs = [np.frombuffer(name.encode(), np.uint8), np.array(vary, float)]
        for run in runs + [part for x in arrays for part in (np.array(x.shape, float), x)]:
            self._process.stdin.write(np.int64(run.size).tobytes() + run.tobytes())
        self._process.stdin.flush()
        status, message = int(self._take(float)[0]), self._take(np.uint8).tobytes()
        return status, message, [self._take(float).copy() for _ in range(status)]


class Kernel:
    """A model's compiled kernel. Arguments are the user's own, in order."""

    def __init__(self, text, cxx_flags=None, optimise=True):
        self.source = translate(mir(text), kernel="compiled").source
        harness = (Path(__file__).parent / "cpp/harness.cpp").read_text()
        shared = compile_cpp(harness, cxx_flags, "-c", *([] if SANITIZE else ["-O3"]))
        # The optimiser takes minutes over a long kernel that the sanitizers have instrumented.
        optimise = optimise and not (SANITIZE and self.source.count("\n") > 1000)
        level = [] if optimise else ["-O0"]
        options = [shared, *level]
        if "clang" not in toolchain.find_compiler(None, cxx_flags).version:
            common = '#include "kernel/fused.hpp"'  # Over half of a small kernel's build.
            options += ["-include", compile_cpp(common, cxx_flags, *level, header=True)]
        if EMULATOR:
            remote = (Path(__file__).parent / "cpp/remote.cpp").read_text()
            options += [compile_cpp(remote, cxx_flags, "-c"), "-static"]
            self._run = _Emulated(compile_cpp(self.source, cxx_flags, *options))
            return
        self.path = compile_cpp(self.source, cxx_flags, "-shared", *options)
        self._c = ctypes.CDLL(self.path)
        self._c.last_message.restype = ctypes.c_char_p
        self._c.output_size.restype = size = ctypes.c_ssize_t
        self._c.add_input.argtypes = [ctypes.c_void_p, size, ctypes.c_void_p, size, ctypes.c_bool]
        self._c.read_output.argtypes = [ctypes.c_int, ctypes.c_void_p]

    def _run(self, name, arrays, vary):
        for x, varies in zip(arrays, vary, strict=True):
            dims = np.array(x.shape, dtype=np.intp)
            self._c.add_input(x.ctypes.data, x.size, dims.ctypes.data, x.ndim, varies)
        status = self._c.call(name.encode())
        outputs = [np.empty(self._c.output_size(k)) for k in range(status)]
        for k, output in enumerate(outputs):
            self._c.read_output(k, output.ctypes.data)
        return status, self._c.last_message(), outputs

    def call(self, name, *inputs, vary=()):
        inputs = [x.vector if isinstance(x, Settings) else x for x in inputs]
        arrays = [np.asarray(x, float, order="C") for x in inputs]
        status, message, outputs = self._run(name, arrays, [k in vary for k in range(len(arrays))])
        if status < 0:
            raise (Rejected if status == -1 else Stopped)(message.decode())
        return outputs

    def value(self, y, settings, *args):
        return self.call("value", y, *args, settings, [0, 0])[0][0]

    def gradient(self, y, settings, *args, vary=None, budget=0):
        """The value, and the gradient in the arguments numbered in `vary` (all), joined."""
        vary = [k + 1 for k in (range(len(args)) if vary is None else vary)]
        value, *parts = self.call("gradient", y, *args, settings, [budget, 0], vary=vary)
        return value[0], np.concatenate([[], *parts])

    def summary(self, y, settings, *args):
        outputs = self.call("summary", y, *args, settings, [0, 0])
        return SimpleNamespace(**dict(zip(("terms", "ess", "mean", "sd"), outputs, strict=True)))

    def watch(self, y, settings, *args):
        """The report on one call."""
        self._c.pystanpf_report.restype = ctypes.c_char_p
        self._c.pystanpf_watch()
        try:
            self.value(y, settings, *args)
        finally:
            report = self._c.pystanpf_report()
        return json.loads(report)[0]

    @contextlib.contextmanager
    def weighed_by(self, y, settings, *args):
        """As if this call's run had weighed the draw."""
        self._c.pystanpf_note_calls(ctypes.c_double(0))
        try:
            self.value(y, settings, *args)
            self._c.pystanpf_noted()
            yield
        finally:
            self._c.pystanpf_forget_calls()

    def one_run_states(self, y, settings, *args, seed):
        """A path from the run that `settings` make, with no correction."""
        with self.weighed_by(y, settings, *args):
            return self.states(y, settings, *args, seed=seed)

    def states(self, y, settings, *args, seed, budget=0):
        return self.call("states", y, *args, settings, [budget, seed])[0].reshape(len(y), -1)


@functools.cache
def kernel(name, cxx_flags=None):
    """The kernel of a test model or a ready-made one."""
    return Kernel(support.source(name).read_text(), cxx_flags)


def program(arguments, initial, transition, observation, *, state="real", y="real", more=""):
    """A functions block from the three bodies. `more` may use ARGS for the user's own arguments."""
    own = f", {arguments}" if arguments else ""
    density = "lpmf" if y.endswith("int") else "lpdf"
    series = y.replace("[]", "[,]") if "[]" in y else f"array[] {y}"
    return f"""functions {{
  {more.replace("ARGS", arguments)}
  {state} initial_rng({arguments}) {{ {initial} }}
  {state} transition_rng({state} x, int t{own}) {{ {transition} }}
  real observation_{density}({y} y, {state} x, int t{own}) {{ {observation} }}
  real particle_loglik(data {series} y, data vector pf{own});
}}
"""


def dispatch(bodies, first=0):
    """Runs body number `which`, found by bisection."""
    if len(bodies) == 1:
        return f"{{ {bodies[0]} }}"
    half = len(bodies) // 2
    low, high = dispatch(bodies[:half], first), dispatch(bodies[half:], first + half)
    return f"if (which < {first + half}) {low} else {high}"
