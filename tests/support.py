"""Real Stan builds of the ready-made and the test models, shared between tests."""

import functools
import time
from pathlib import Path

import numpy as np

import pystanpf

MODELS = Path(__file__).parent / "models"
HUNG = 600  # Seconds. No test measures time: this only ends one that would wait for ever.


def wait_until(condition):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + HUNG
    while not (value := condition()):
        assert time.monotonic() < deadline, "The test hangs."
        time.sleep(0.005)
    return value


def source(name):
    """The file of a test model, or else of a ready-made one."""
    ours = MODELS / f"{name}.stan"
    return ours if ours.exists() else Path(pystanpf.get_include(), "models", f"{name}.stan")


@functools.cache
def build(name, kernel="compiled"):
    return pystanpf.compile_model(source(name), kernel=kernel)


def log_density(model, data, settings, theta):
    """The log-density at the constrained values `theta`, and its unconstrained gradient."""
    bridge = model.bridgestan({**data, "pf": settings.vector})
    at = bridge.param_unconstrain(np.asarray(theta, dtype=float))
    return bridge.log_density_gradient(at, propto=False, jacobian=False)
