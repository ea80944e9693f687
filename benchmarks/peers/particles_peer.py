"""The `particles` package: its filter, which has no gradient, and its adaptive PMMH."""

import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np
import particles
from particles import distributions, mcmc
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


def pmmh(seconds: float, seed: int) -> dict[str, Any]:
    """One chain with 200 particles from a good start. The first fifth is dropped."""
    np.random.seed(seed)
    prior = distributions.StructDist(
        {
            "mu": distributions.Normal(0.0, 1.0),
            "rho": distributions.TruncNormal(0.0, 1.0, -1.0, 1.0),
            "sigma": distributions.Gamma(2.0, 10.0),
        }
    )
    start = np.array([problems.SV], dtype=prior.dtype)
    sampler = mcmc.PMMH(
        ssm_cls=ssm.StochVol,
        prior=prior,
        data=problems.returns()[1],
        Nx=200,
        niter=200_000,
        theta0=start,
        adaptive=True,
        rw_cov=np.diag([0.2, 0.02, 0.04]) ** 2,
    )
    sampler.step0()  # This also compiles the resampler.
    began, count = time.perf_counter(), 1
    while time.perf_counter() - began < seconds:
        sampler.step(count)
        count += 1
    draws = [sampler.chain.theta[name][count // 5 : count].tolist() for name in prior.laws]
    return {"seconds": time.perf_counter() - began, "draws": draws}


if __name__ == "__main__":
    serve(prepare, f"particles {version('particles')}", pmmh=pmmh)
