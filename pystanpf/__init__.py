"""Differentiable particle filters for state-space models in Stan."""

from pystanpf.calibration.result import Calibration
from pystanpf.calibration.run import calibrate
from pystanpf.model import Model, compile_model
from pystanpf.program.settings import Settings
from pystanpf.ready_made import load_model
from pystanpf.results.compare import compare
from pystanpf.results.diagnosis import Diagnosis, diagnose
from pystanpf.results.plots import plot_ess, plot_slice, plot_states
from pystanpf.results.simulation import Simulation, simulate
from pystanpf.running.progress import PosteriorWarning
from pystanpf.sampling import sample
from pystanpf.toolchain import get_include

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
