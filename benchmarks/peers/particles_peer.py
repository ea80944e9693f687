"""The `particles` package: its filter, which has no gradient."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np
import particles
from particles import distributions
from particles import state_space_models as ssm

from benchmarks import problems
from benchmarks.peers.serve import Case, serve


def flow(cloud: problems.Array) -> problems.Array:
    x = tuple(np.ascontiguousarray(cloud.T))
    for _ in range(problems.SUBSTEPS):
        x = problems.runge_kutta(x, *problems.LORENZ[1:])
    return np.array(x).T


class Lorenz(ssm.StateSpaceModel):
    def PX0(self) -> Any:
        mean = flow(np.array([problems.LORENZ_START]))[0]
        return distributions.MvNormal(loc=mean, scale=problems.LORENZ[0], cov=np.eye(3))

    def PX(self, t: int, xp: problems.Array) -> Any:
        return distributions.MvNormal(loc=flow(xp), scale=problems.LORENZ[0], cov=np.eye(3))

    def PY(self, t: int, xp: problems.Array, x: problems.Array) -> Any:
        sd = problems.LORENZ_OBSERVATION_SD
        return distributions.MvNormal(loc=x[:, :2], scale=sd, cov=np.eye(2))


def prepare(case: Case, seed: int) -> Callable[[], float]:
    np.random.seed(seed)
    if case.model == "sv":
        mu, phi, sigma = problems.SV
        model = ssm.Bootstrap(
            ssm.StochVol(mu=mu, rho=phi, sigma=sigma), problems.sv_series(case.steps)
        )
    else:
        model = ssm.Bootstrap(Lorenz(), problems.lorenz_series(case.steps))

    def run() -> float:
        smc = particles.SMC(
            model, N=case.particles, resampling="systematic", ESSrmin=1, collect="off"
        )
        smc.run()
        return float(smc.logLt)

    return run


if __name__ == "__main__":
    serve(prepare, f"particles {version('particles')}")
