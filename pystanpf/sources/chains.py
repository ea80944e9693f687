"""Markov chains on one filter: choosing it, planning them, and running them side by side."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.density.target import Target, fresh_seed
from pystanpf.filters import choice, cost, measure, screen
from pystanpf.filters.choice import ChainFilter
from pystanpf.program.settings import Settings
from pystanpf.running.checkpoint import key_of
from pystanpf.running.evaluator import Evaluator
from pystanpf.running.monitor import Monitor, Stopped
from pystanpf.sources import hmc, nuts, pmmh
from pystanpf.sources.chain import Chain, Draws, Plan
from pystanpf.sources.locate import Posterior
from pystanpf.sources.options import Options
from pystanpf.sources.region import Region
from pystanpf.sources.request import Request

SAMPLERS: dict[str, Callable[[Plan, Monitor], Chain]] = {
    "nuts": nuts.run_nuts,
    "mala": hmc.run_mala,
    "hmc": hmc.run_hmc,
    "rhmc": hmc.run_rhmc,
    "pmmh": pmmh.run_pmmh,
}
FEWEST_KEPT = 4  # Draws a chain. ArviZ computes nothing from fewer.
STAN_START = 0.05  # Seconds to start Stan's process and read its output.


@dataclass(frozen=True)
class Run:
    """Chains of equal length. The arrays are indexed by chain and draw."""

    evaluator: Evaluator
    sampler: str
    used: ChainFilter
    positions: Array
    draws: Draws
    warmup: Draws | None
    counts: dict[str, int]  # The attributes `warmup`, `thin` and those of the gradients.

    def log_density(self, points: Array, origins: Array | None = None) -> Array:
        """Return the chains' own target, under their filter's one seed."""
        return np.array(self.evaluator.map(Target.value, self.used.settings, points))

    def own_values(self) -> Array:
        """Return that at the draws. Stan's `lp__` leaves out a constant."""
        lp = self.draws.stats["lp"]
        if self.sampler != "nuts":
            return lp
        return lp + (self.log_density(self.positions[0, :1])[0] - lp[0, 0])


def chain_filter(posterior: Posterior, request: Request, rng: np.random.Generator) -> ChainFilter:
    """Return the filter for chains, with its defaults resolved, and say what is wrong with it."""
    evaluator, survey, exact = posterior.evaluator, posterior.survey, posterior.exact
    points, pseudo_marginal = posterior.region.points, request.options.sampler == "pmmh"
    if pseudo_marginal:
        settings = measure.resolve(
            evaluator, request.settings or fresh_seed(exact.settings, rng), points
        )
        used = ChainFilter(settings, measure.Quality(exact.sd, 0.0, 0.0))
    elif given := request.settings:
        resolved = measure.resolve(evaluator, given, points)
        if resolved.gradient != "pathwise":
            left_open = replace(resolved, discount=given.discount)
            resolved = choice.best_gradient(evaluator, survey, left_open, points, rng)
        used = choice.measure_for_chains(evaluator, resolved, exact, rng)
    else:
        used = choice.choose_for_chains(evaluator, survey, exact, rng)
        used = replace(
            used, settings=fresh_seed(measure.resolve(evaluator, used.settings, points), rng)
        )
    if screen.too_noisy(used, pseudo_marginal=pseudo_marginal):
        evaluator.progress.warn(
            [screen.of_noise(evaluator, used.settings, used.quality.value_sd, points, rng)]
        )
    if not pseudo_marginal:
        evaluator.progress.warn(
            screen.of_chain_filter(used, survey, corrected=bool(request.correct))
        )
    return used


def plans_for(
    posterior: Posterior,
    used: ChainFilter,
    options: Options,
    starts: Sequence[Array],
    rng: np.random.Generator,
    *,
    omit_generated: bool = False,
) -> list[Plan]:
    dynamics, duration = options.dynamics(posterior.region.scale, used.rough)
    own = dict(options.own)
    if options.sampler == "nuts":
        own |= {"metric": options.metric, "adapt_engaged": options.adapt_engaged}
        own |= {"duration": duration, "omit_generated": omit_generated}
    return [
        Plan(
            problem=posterior.evaluator.problem,
            settings=used.settings,
            chain=number,
            seed=int(rng.integers(2**63)),
            start=start,
            dynamics=dynamics,
            rough=used.rough,
            warmup=options.warmup_for(dynamics),
            draws=options.draws,
            thin=options.thin or 1,
            save_warmup=options.save_warmup,
            options=own,
            estimate=posterior.evaluator.estimate,
        )
        for number, start in enumerate(starts, 1)
    ]


def starts_for(evaluator: Evaluator, region: Region, settings: Settings, count: int) -> list[Array]:
    """A fixed seed can leave the filter with no particle at a point of the posterior."""
    alive = np.isfinite(evaluator.map(Target.value, settings, region.points))
    return replace(region, points=region.points[alive] if alive.any() else region.points).starts(
        count
    )


def run(
    posterior: Posterior,
    used: ChainFilter,
    request: Request,
    later: float,
    rng: np.random.Generator,
) -> Run:
    """`later` is the time that each draw will need afterwards."""
    evaluator, region = posterior.evaluator, posterior.region
    options = replace(request.options, sampler=request.options.sampler.replace("auto", "nuts"))
    starts = request.starts
    if not starts or region.other_modes:  # Given starts would hide a second mode from R-hat.
        starts = starts_for(evaluator, region, used.settings, request.chains)
    plans = plans_for(
        posterior, used, options, starts, rng, omit_generated=request.may_use_importance
    )
    name, label = options.sampler.upper(), choice.label(used.settings)
    iterations = request.chains * (plans[0].warmup + options.draws * plans[0].thin)

    now = iterations * _seconds(evaluator, used.settings, options, starts[0])
    now += STAN_START * request.chains
    work = f"{iterations:,} iterations of {name} ({label})"
    evaluator.workers.forecast(
        work + (" and their correction" if later else ""), now + later * request.total
    )
    evaluator.workers.budget.allot(now, later * request.total)
    key = key_of(
        replace(options, parallel_chains=None),
        used.settings,
        [(plan.seed, plan.start) for plan in plans],
    )
    with evaluator.progress.stage(f"Running {name}", "sampling", iterations, label):
        results = evaluator.workers.map(SAMPLERS[options.sampler], (), plans, key=key)
    chains = [Chain.restored(results[number]) for number in sorted(results)]
    counts = {"warmup": plans[0].warmup, "thin": plans[0].thin}
    counts["warmup_gradients"] = sum(chain.warmup_gradients for chain in chains)
    counts["sampling_gradients"] = sum(chain.sampling_gradients for chain in chains)

    chains, length = _largest_rectangle(chains, options.draws)
    warmups = [chain.warmup for chain in chains if chain.warmup is not None]
    return Run(
        evaluator=evaluator,
        sampler=options.sampler,
        used=used,
        positions=np.stack([chain.positions[:length] for chain in chains]),
        draws=Draws.stack([chain.draws[:length] for chain in chains]),
        warmup=Draws.stack(warmups) if warmups else None,
        counts=counts,
    )


def _seconds(evaluator: Evaluator, settings: Settings, options: Options, x: Array) -> float:
    """Return the time of one iteration."""
    if options.sampler == "pmmh":
        return evaluator.seconds(evaluator.estimate, settings, x)
    steps = {"nuts": cost.leapfrog_steps(len(x)), "mala": 1}.get(options.sampler)
    return evaluator.seconds(Target.value_and_gradient, settings, x) * (
        steps or options.own["steps"]
    )


def _largest_rectangle(chains: list[Chain], wanted: int) -> tuple[list[Chain], int]:
    """Of chains that were stopped, keep those and that length which leave the most draws."""
    lengths = [len(c.positions) for c in chains if len(c.positions) >= min(FEWEST_KEPT, wanted)]
    if not lengths:
        raise Stopped
    length = max(lengths, key=lambda n: n * sum(other >= n for other in lengths))
    return [chain for chain in chains if len(chain.positions) >= length], length
