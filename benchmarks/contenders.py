"""Who is timed: our kernels in this process, and each peer in its own environment and process."""

import functools
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import pystanpf
from benchmarks import problems
from benchmarks.peers.serve import Case, answer
from tests import harness

ROOT = Path(__file__).resolve().parents[1]
OUTPUT = ROOT / "benchmarks/output"
# Each peer's environment, and what goes into it. `particles` needs NumPy 1.
ENVIRONMENTS = {"jax": ["jax", "pypomp"], "particles": ["particles"]}
LORENZ_DATA = {
    "x0": list(problems.LORENZ_START),
    "h": problems.H,
    "substeps": problems.SUBSTEPS,
    "sigma_r": problems.LORENZ_OBSERVATION_SD,
}


def _settings(case: Case, seed: int) -> pystanpf.Settings:
    rule = "pathwise" if case.resampling == "moments" else "mop"
    return pystanpf.Settings(
        particles=case.particles,
        seed=seed,
        resampling=case.resampling,
        gradient=rule,
        discount=0.97,
    )


class Ours:
    """A whole call of a ready-made model's log-density through BridgeStan, priors included."""

    def __init__(self, **options: Any) -> None:
        self.model = functools.cache(lambda name: pystanpf.load_model(name, **options))

    def ask(self, **request: Any) -> Any:
        return answer(self._prepare, request)

    def _prepare(self, case: Case, seed: int) -> Callable[[], float]:
        data: dict[str, Any] = {"T": case.steps, "pf": _settings(case, seed)}
        theta: tuple[float, ...]
        if case.model == "sv":
            name, theta = "stochastic_volatility", problems.SV
            data["y"] = problems.sv_series(case.steps)
            prior = stats.norm.logpdf(theta[:2]).sum() + stats.gamma.logpdf(theta[2], 2, scale=0.1)
        else:
            name, theta = "lorenz63", problems.LORENZ
            data |= LORENZ_DATA | {"y": problems.lorenz_series(case.steps)}
            prior = stats.norm.logpdf(theta[0])
            prior += stats.lognorm.logpdf(theta[1:], 0.5, scale=[10, 28, 8 / 3]).sum()
        bridge = self.model(name).bridgestan(data)
        at = bridge.param_unconstrain(np.array(theta))
        if case.gradient:
            return lambda: bridge.log_density_gradient(at, propto=False, jacobian=False)[0] - prior
        return lambda: bridge.log_density(at, propto=False, jacobian=False) - prior


class Bare(Ours):
    """The filter and the kernel for another instruction set, without a second build of Stan."""

    def __init__(self, cxx_flags: str) -> None:
        self._flags = cxx_flags

    def _prepare(self, case: Case, seed: int) -> Callable[[], float]:
        args: tuple[Any, ...]
        if case.model == "sv":
            name, y, args = "stochastic_volatility", problems.sv_series(case.steps), problems.SV
        else:
            name, y = "lorenz63", problems.lorenz_series(case.steps)
            args = *problems.LORENZ, *(LORENZ_DATA[k] for k in ("sigma_r", "x0", "h", "substeps"))
        kernel, pf = harness.kernel(name, self._flags), _settings(case, seed).vector
        return lambda: kernel.gradient(y, pf, *args, vary=range(4)[: len(args)])[0]


class Peer:
    def __init__(self, name: str, environment: str) -> None:
        command = [str(_environment(environment)), "-m", f"benchmarks.peers.{name}_peer"]
        # These slow a current NumPy, on machines that set them for an old one.
        variables = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS_")}
        self._process = subprocess.Popen(
            command,
            cwd=ROOT,
            env=variables,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.version = self._reply()

    def ask(self, **request: Any) -> Any:
        print(json.dumps(request), file=self._process.stdin, flush=True)
        return self._reply()

    def _reply(self) -> Any:
        assert self._process.stdout is not None
        line = self._process.stdout.readline()
        if not line:
            raise RuntimeError(f"{self._process.args} stopped; its output is above.")
        return json.loads(line)


def _python_for(environment: str) -> str:
    """JAX is up to 2.5 times slower in the last release for Python 3.11; NumPy 1 stops at 3.12."""
    versions = ["3.13", "3.12"] if environment == "jax" else ["3.11", "3.12"]
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
    for version in versions:
        for found in [
            *sorted(pyenv.glob(f"{version}*/bin/python")),
            shutil.which(f"python{version}"),
        ]:
            if found and subprocess.run([found, "-V"], capture_output=True).returncode == 0:
                return str(found)
    sys.exit(f"The {environment} peer needs Python {' or '.join(versions)} on the PATH.")


def _environment(name: str) -> Path:
    folder = OUTPUT / f"venv-{name}"
    python, stamp = folder / "bin/python", folder / "complete"
    if not stamp.exists():
        subprocess.run([_python_for(name), "-m", "venv", "--clear", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *ENVIRONMENTS[name]], check=True)
        stamp.touch()
    return python
