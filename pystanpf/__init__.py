"""Differentiable particle filters for state-space models in Stan."""

from pystanpf.calibration.result import Calibration
from pystanpf.calibration.run import calibrate
from pystanpf.fit.checks import PosteriorWarning
from pystanpf.fit.compare import compare
from pystanpf.model import Model, compile_model
from pystanpf.plots import plot_ess, plot_slice, plot_states
from pystanpf.ready_made import load_model
from pystanpf.sampling import sample
from pystanpf.settings import Settings
from pystanpf.simulation import Simulation, simulate
from pystanpf.toolchain import get_include
from pystanpf.tuning.diagnosis import Diagnosis, diagnose

__all__ = [
    "Calibration",
    "Diagnosis",
    "Model",
    "PosteriorWarning",
    "Settings",
    "Simulation",
    "calibrate",
    "compare",
    "compile_model",
    "diagnose",
    "get_include",
    "load_model",
    "plot_ess",
    "plot_slice",
    "plot_states",
    "sample",
    "simulate",
]
