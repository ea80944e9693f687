"""A value and its gradient through `ode_rk45`, on both kernels, and through Runge-Kutta by hand."""

import functools
from pathlib import Path

import numpy as np

import pystanpf
from benchmarks.peers.serve import least_time
from benchmarks.report import show

AT = np.array([-0.7, 0.2, 0.1, 0.001])


def table() -> None:
    file = Path(__file__).with_suffix(".stan")
    compiled, autodiff = (pystanpf.compile_model(file, kernel=k) for k in ("compiled", "autodiff"))
    y = pystanpf.simulate(compiled, {"T": 40, "steps": 0}, {"p": AT}, seed=1).y
    ways = {
        "ode_rk45": (compiled, 0),
        "ode_rk45, autodiff kernel": (autodiff, 0),
        "4 steps by hand": (compiled, 4),
        "10 steps by hand": (compiled, 10),
    }
    rows = []
    for name, (model, steps) in ways.items():
        bridge = model.bridgestan(
            {"T": len(y), "y": y, "steps": steps, "pf": pystanpf.Settings(resampling="moments")}
        )
        call = functools.partial(bridge.log_density_gradient, AT)
        rows.append((name, f"{call()[0]:.5f}", 1e3 * least_time(lambda c=call: c()[0], 1.0)))
    show(["Solver", "Value", "ms", "Over ode_rk45"], [(*row, row[2] / rows[0][2]) for row in rows])
