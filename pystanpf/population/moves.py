"""Metropolis moves that keep q^(1 - β) p̂^β, the members' law part of the way along the bridge.

A leap goes to a point from a mixture that is fitted to the members. It forgets the past, and
crosses between modes. A walk adds the difference of two members, at a random scale (ter Braak,
2006). It follows ridges and necks, to where no member has been.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pystanpf.density.problem import Array
from pystanpf.filters.estimator import Density
from pystanpf.population.members import Population, Source
from pystanpf.running.evaluator import fresh_seeds
from pystanpf.sources.mixture import Mixture

LEAPS = 0.6  # Their share of the moves.
SHORTEST_WALK = 1 / 30  # Of the scale that suits a normal.


def sweep(
    members: Population,
    power: float,
    source: Source,
    density: Density,
    mixture: Mixture,
    rng: np.random.Generator,
    *,
    stride: int = 1,
) -> tuple[Population, Mixture]:
    """Offer a move to every `stride`-th member, and return those. Also return the refitted mixture.

    Each half learns its moves from the other, since a mixture flatters the points that it fits.
    """
    old = members[:, ::stride]
    _, count, size = old.points.shape
    points, log_ratios = np.empty_like(old.points), np.empty_like(old.values)
    teachers = np.array_split(members.points, 2, axis=1)
    for half, teacher in zip(np.array_split(np.arange(count), 2), teachers[::-1], strict=True):
        distinct, repeats = np.unique(teacher.reshape(-1, size), axis=0, return_counts=True)
        fitted = mixture.refitted(distinct, np.log(repeats), rng)
        offers, ratios = _offers(old.points[:, half].reshape(-1, size), fitted, distinct, rng)
        points[:, half] = offers.reshape(len(points), -1, size)
        log_ratios[:, half] = ratios.reshape(len(points), -1)

    flat, shape, seeds = (
        points.reshape(-1, size),
        old.values.shape,
        fresh_seeds(rng, old.values.shape),
    )
    values, proposed = density.values(flat, seeds.ravel()).reshape(shape), old.proposed
    log_ratios += power * (values - old.values)
    if power < 1:
        proposed = source.log_density(flat, old.origins.ravel()).reshape(shape)
        log_ratios += (1 - power) * (proposed - old.proposed)
    taken = -rng.exponential(size=shape) < log_ratios
    moved = replace(
        old,
        points=np.where(taken[..., None], points, old.points),
        values=np.where(taken, values, old.values),
        seeds=np.where(taken, seeds, old.seeds),
        proposed=np.where(taken, proposed, old.proposed),
    )
    return moved, fitted


def _offers(
    old: Array, mixture: Mixture, others: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return a proposal for each point, and the log of Hastings's ratio."""
    count, size = old.shape
    leaps = mixture.draw(count, rng)
    leap_ratios = mixture.log_density(old) - mixture.log_density(leaps)

    (z, before), others = mixture.inward(old), mixture.inward(others)[0]
    scales = 2.38 / math.sqrt(2 * size) * SHORTEST_WALK ** (rng.random((count, 1)) ** 2)
    walks = mixture.outward(z + scales * (rng.choice(others, count) - rng.choice(others, count)))
    walk_ratios = before - mixture.inward(walks)[1]

    leaping = np.asarray(rng.random(count) < LEAPS)
    return np.where(leaping[:, None], leaps, walks), np.where(leaping, leap_ratios, walk_ratios)
