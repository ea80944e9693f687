"""From a located posterior to a bridged population, by whichever source suits it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.filters import cost, measure, screen
from pystanpf.filters.choice import label
from pystanpf.filters.estimator import Estimator
from pystanpf.population import evidence, importance
from pystanpf.population.bridge import Bridged, bridge
from pystanpf.population.evidence import Evidence
from pystanpf.population.members import Population, Source
from pystanpf.population.prior_mass import prior_mass
from pystanpf.program.settings import Settings
from pystanpf.running.budget import if_time_allows
from pystanpf.running.evaluator import Evaluator
from pystanpf.sources import chains
from pystanpf.sources.chains import Run
from pystanpf.sources.locate import MANY, Posterior
from pystanpf.sources.mixture import Mixture
from pystanpf.sources.request import Request

# With many parameters, NUTS is the source if one draw from the mixture is worth less than this.
# A round is too small to meet the largest weights, and so flatters the mixture.
LEAST_EFFICIENCY = 0.1
UNMEASURED = Evidence(note="The time ran out first.")
# Dear runs settle for this share of the usual effective size. At the default number of draws, that
# is still more than Vehtari et al. (2021) ask for.
THRIFT = 2 / 3
SWEEPS = 8  # For each further attempt that the user allows.


@dataclass(frozen=True)
class Panel:
    """What a fit by units adds."""

    shared: tuple[str, ...]  # The variables that have a shared part,
    own: tuple[str, ...]  # and those that have a part of some unit's.
    logliks: Array  # By chain, draw and unit.
    smoothing_error: float


@dataclass(frozen=True)
class Outcome:
    evaluator: Evaluator
    run: Run | None  # If the source was chains.
    bridged: Bridged | None  # Unless their draws stand as they are.
    exact: Settings  # The filter that has the last word. In a panel, it is a typical call's.
    value_sd: float  # Of the source's filter.
    evidence: Evidence = UNMEASURED
    panel: Panel | None = None

    @property
    def points(self) -> Array:
        """The draws, by chain."""
        if self.bridged is None:
            assert self.run is not None
            return self.run.positions
        return self.bridged.members.points


def draw(
    posterior: Posterior,
    request: Request,
    generating: float,
    rng: np.random.Generator,
) -> Outcome:
    """`generating` is the time that one draw's derived quantities will take."""
    posterior, by_chains = _source(posterior, request, rng)
    evaluator, points = posterior.evaluator, posterior.region.points
    budget, pseudo_marginal = evaluator.workers.budget, request.options.sampler == "pmmh"
    density = Estimator(evaluator, measure.resolve(evaluator, posterior.exact.settings, points))
    weighing, run, sd = density.seconds(points[0]), None, posterior.exact.sd
    mixture, error = posterior.adaptation.mixture, 0.0
    effort = THRIFT if cost.is_dear(density.settings, posterior.survey) and not by_chains else 1.0
    source: Source
    if by_chains:
        used = chains.chain_filter(posterior, request, rng)
        weighed = bool(request.correct) and not pseudo_marginal
        source = run = chains.run(posterior, used, request, weighed * (weighing + generating), rng)
        sd = used.quality.value_sd
        if not weighed:
            budget.allot()
            return _with_evidence(Outcome(evaluator, run, None, used.settings, sd), mixture, rng)
        budget.allot()
        proposed = run.own_values()
        budget.allot(weighing, generating)
        with density.stage("Weighing", "correction", proposed.size):
            raw = Population.scored(density, run.positions, proposed, rng)
    else:
        if not sd <= screen.COLLAPSED_SD:
            evaluator.progress.warn([screen.of_noise(evaluator, density.settings, sd, points, rng)])
        state = posterior.adaptation
        efficiency = state.rounds[-1].efficiency if state.rounds else 0.6
        fewest = request.total if state.rounds and effort == 1 else 0  # The rest stop at enough.
        wanted = effort * importance.wanted_ess(state, request.total)
        runs = min(wanted / efficiency, importance.MOST_PROPOSED * request.total)
        runs, later = max(round(runs), fewest), 0.7 * request.total * generating
        work = f"{runs:,} weighted draws ({label(density.settings)})"
        evaluator.workers.forecast(work, 1.15 * runs * weighing + later)
        budget.allot(runs * weighing, later)
        shape = request.chains, request.options.draws
        raw, source = importance.draw(density, state, shape, rng, wanted=wanted, fewest=fewest)
        mixture, error = source.mixture, source.error

    bridged = bridge(
        raw,
        source,
        density,
        mixture,
        min(request.options.draws, raw.values.shape[1]) if budget.cut else request.options.draws,
        rng,
        exchanges=0 if request.exact else request.remedies,
        sweeps=SWEEPS * request.remedies * request.may_use_importance,
        effort=effort,
    )
    assert isinstance(bridged.density, Estimator)
    outcome = Outcome(evaluator, run, bridged, bridged.density.settings, sd)
    return _with_evidence(outcome, mixture, rng, error)


def _source(
    posterior: Posterior, request: Request, rng: np.random.Generator
) -> tuple[Posterior, bool]:
    """Tell whether chains are to be the source."""
    survey, state = posterior.survey, posterior.adaptation
    if not request.may_use_importance:
        return posterior, True
    no_gradient = survey.blind or survey.floor or posterior.region.other_modes
    if request.options.sampler == "importance" or state.size <= MANY or no_gradient:
        return posterior, False
    with posterior.density.stage("Trying the mixture", "tuning", 0):
        tried = state.next(posterior.density, rng)
    if tried.rounds[-1].efficiency < LEAST_EFFICIENCY:
        return posterior, True
    return replace(posterior, adaptation=tried) if len(state.points) == 0 else posterior, False


def _with_evidence(
    outcome: Outcome, mixture: Mixture, rng: np.random.Generator, error: float = 0.0
) -> Outcome:
    """`error` is that of the source's own integral."""
    evaluator, run, bridged = outcome.evaluator, outcome.run, outcome.bridged
    draws = outcome.points.reshape(-1, evaluator.problem.size)
    if bridged is None and run is not None and run.sampler != "pmmh":
        return replace(outcome, evidence=Evidence(note="It needs the weights: leave correct out."))
    with if_time_allows():
        argument = "correct" if run and bridged else "settings"
        evaluator.progress.warn(screen.of_proposal(evaluator, outcome.exact, draws, argument, rng))
        if bridged and not run and not bridged.sweeps:
            whole = evidence.of_weights(bridged.raw.log_weights).over(Evidence(0.0, error))
        else:
            values = bridged.members.values if bridged else run.own_values()  # type: ignore[union-attr]
            density = Estimator(evaluator, outcome.exact)
            whole = evidence.of_members(density, outcome.points, values, mixture.warp, rng)
        return normalised(outcome, whole, rng)
    return outcome


def normalised(outcome: Outcome, whole: Evidence, rng: np.random.Generator) -> Outcome:
    """Give an outcome its evidence, from the integral of the program's whole density."""
    evaluator = outcome.evaluator
    draws = outcome.points.reshape(-1, evaluator.problem.size)
    if checkpoint := evaluator.workers.checkpoint:
        checkpoint.keep_draws(draws[:: max(len(draws) // 4000, 1)])
    evaluator.workers.budget.allot()
    return replace(outcome, evidence=whole.over(prior_mass(evaluator, rng.choice(draws, 3), rng)))
