"""Differentiable particle filters for state-space models in Stan."""

from pystanpf.answers.evaluate import evaluate
from pystanpf.answers.forecast import forecast
from pystanpf.answers.likelihood import loglik
from pystanpf.answers.maximize import maximize
from pystanpf.answers.profile import profile
from pystanpf.answers.simulation import Simulation, simulate
from pystanpf.answers.states import states
from pystanpf.calibration.result import Calibration
from pystanpf.calibration.run import calibrate
from pystanpf.model import Model, compile_model
from pystanpf.program.settings import Settings
from pystanpf.ready_made import load_model
from pystanpf.results.compare import compare
from pystanpf.results.diagnosis import Diagnosis, diagnose
from pystanpf.results.figures import plot_forecast, plot_profile, plot_residuals
from pystanpf.results.plots import plot_ess, plot_slice, plot_states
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
    "evaluate",
    "forecast",
    "get_include",
    "load_model",
    "loglik",
    "maximize",
    "plot_ess",
    "plot_forecast",
    "plot_profile",
    "plot_residuals",
    "plot_slice",
    "plot_states",
    "profile",
    "sample",
    "simulate",
    "states",
]
