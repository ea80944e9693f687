"""How far to trust a fit. Each warning says what is wrong, and what to change."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pystanpf import arviz_compat
from pystanpf.filters.choice import describe
from pystanpf.population import checks
from pystanpf.population.bridge import MORE_PARTICLES, Bridged
from pystanpf.population.checks import Mixing
from pystanpf.population.outcome import Outcome
from pystanpf.program.names import as_in_stan
from pystanpf.program.settings import MOST_PARTICLES, Settings
from pystanpf.sources.chain import Draws

DIVERGENT_SHARE, SATURATED_SHARE = 0.005, 0.05
LEAST_BFMI = 0.3  # As in CmdStan's and ArviZ's diagnostics.


def verdict(outcome: Outcome) -> list[str]:
    run, bridged = outcome.run, outcome.bridged
    source = run.used.settings if run else None
    found = of_bridge(bridged, outcome.exact, source) if bridged else []
    mixing = bridged.mixing if bridged else Mixing.of(outcome.points)
    found += of_mixing(mixing, outcome.evaluator.problem.stan.param_unc_names())
    return found + (of_transitions(run.draws) if run else [])


def of_bridge(bridged: Bridged, exact: Settings, chains: Settings | None) -> list[str]:
    """`chains` is the source's filter, if it has one."""
    weights, tail = bridged.weights, bridged.tail
    count = min(MORE_PARTICLES * exact.particles, MOST_PARTICLES)
    more = f"correct={describe(replace(Settings.exact(count), proposal=exact.proposal))}"
    if not tail.share <= checks.TAIL_SHARE:
        return [
            f"At least {tail.share:.0%} of the posterior lies where the exact filter is too noisy "
            f"with {exact.particles} particles, so that tail may be cut short. Use {more}, or a "
            "prior that keeps the parameters from where the filter collapses."
        ]
    if math.isnan(weights.pareto_k):
        return ["There are too few weighted draws to check the weights. Raise draws."]
    if tail.lacks_particles(even=False):
        advice = f"Their own filter has sd {tail.sd:.2g} at the extreme ones. Use {more}."
    elif chains:
        advice = (
            'The chains\' filter is too inaccurate. Use sampler="importance", or a better filter, '
            f'such as settings=Settings(particles={2 * chains.particles}, proposal="twisted").'
        )
    else:
        advice = "Raise max_attempts, or reparameterise the posterior to be nearer to a normal."
    if not bridged.even and (bridged.shifting or not bridged.sweeps):  # Moves mend the weights.
        share = weights.ess / weights.smoothed.size
        return [
            f"The weights are unreliable: Pareto k is {weights.pareto_k:.2f} (at most "
            f"{weights.safe_k:.2f} is safe), and they keep {share:.0%} "
            f"of the effective draws. {advice}"
        ]
    if bridged.shifting:
        return [
            "Markov moves still shift the draws, so they miss part of the posterior. Leave out the "
            "options of chains, raise max_attempts, or reparameterise the model."
        ]
    return []


def of_mixing(mixing: Mixing, names: Sequence[str]) -> list[str]:
    if math.isnan(mixing.ess) or math.isnan(mixing.r_hat):
        return ["The chains are too short, or never moved. Raise draws, or lower step_size."]
    if mixing.r_hat > checks.R_HAT:
        return [
            f"The chains disagree: R-hat is {mixing.r_hat:.3f} for "
            f"{as_in_stan(names[mixing.r_hat_of])}. Raise draws. If that does not help, the "
            "posterior may have several modes."
        ]
    if mixing.ess < mixing.enough:
        name = as_in_stan(names[mixing.ess_of])
        return [f"{name} has only {mixing.ess:.0f} effective draws. Raise draws."]
    return []


def of_transitions(draws: Draws) -> list[str]:
    """Judge Hamiltonian chains as Stan's and ArviZ's diagnostics would."""
    found = []
    if (share := float(np.mean(draws.stats.get("diverging", 0)))) > DIVERGENT_SHARE:
        found.append(
            f"{share:.1%} of the transitions diverged, so the chains may miss part of the "
            "posterior. Raise adapt_delta or lower step_size, or reparameterise the model."
        )
    if (share := float(np.mean(draws.stats.get("reached_max_treedepth", 0)))) > SATURATED_SHARE:
        found.append(
            f"{share:.0%} of the transitions reached the maximum tree depth, so NUTS may explore "
            "slowly. Raise max_treedepth, or reparameterise the model."
        )
    if (energy := draws.stats.get("energy")) is not None and energy.shape[1] > 1:
        with np.errstate(invalid="ignore", divide="ignore"):
            lowest = arviz_compat.bfmi(energy).min()
        if not lowest >= LEAST_BFMI:
            found.append(
                f"A chain's E-BFMI is {lowest:.2f} (at least {LEAST_BFMI} is safe), so it may "
                "not reach the posterior's tails. Reparameterise the model, as for a funnel."
            )
    return found
