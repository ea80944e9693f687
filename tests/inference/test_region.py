"""The search for the posterior, from starts where the filter has collapsed."""

import numpy as np
import pytest
from pystanpf.inference.region import find_region
from pystanpf.inference.survey import survey

from pystanpf.density.problem import Problem
from tests.inference import cases


@pytest.mark.parametrize("seed", range(1, 5))
def test_it_ends_near_the_truth_of_a_chaotic_model(seed):
    rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
    problem = Problem(*cases.case("ricker"), stan_seed=int(rng.integers(2**31)))
    program = survey(problem, [], rng)
    region = find_region(problem, program.scout, program.starts, rng)
    posterior_sds = np.array([0.09, 0.05, 0.3])
    assert np.all(np.abs(problem.constrain(region.centre) - [3.8, 0.3, 10]) < 4 * posterior_sds)
