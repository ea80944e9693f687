"""What would otherwise be wrong in silence is right, or is named."""

import functools
import re

import numpy as np
import pytest
from scipy import stats

import pystanpf
from pystanpf import Settings, arviz_compat
from pystanpf.population.checks import Mixing
from pystanpf.results import draws, verdict
from pystanpf.sources.chain import Draws
from tests.inference import cases
from tests.support import build

COHORT = {"T": 10, "y": [9, 4, 5, 2, 0, 1, 0, 0, 0, 0], "N": 24}
GRID = np.arange(0.0025, 1, 0.005)


@functools.cache
def cohort_exact():
    """Return the log evidence, the mean of `survival`, and the chance of none left at t = 8."""
    n = np.arange(COHORT["N"] + 1)
    start = np.diff(stats.beta.cdf(np.arange(-0.5, n[-1] + 1) / n[-1], 3, 3))
    step = stats.binom.pmf(n[:, None], n, GRID[:, None, None])

    def mass(pinned):
        p = np.tile(start, (len(GRID), 1))
        for t, y in enumerate(COHORT["y"], 1):
            p = np.einsum("gij,gj->gi", step, p) if t > 1 else p
            p = p * stats.poisson.pmf(y, 0.7 * n) * (n == 0 if t == pinned else 1)
        return p.sum(axis=1) * stats.beta.pdf(GRID, 6, 3) * 0.005

    whole = mass(None)
    return np.log(whole.sum()), whole @ GRID / whole.sum(), mass(8).sum() / whole.sum()


@pytest.fixture(scope="module")
def cohort():
    model = build("survivors")
    groups = {"posterior_predictive": {"y": "y_rep"}, "log_likelihood": {"y": "log_lik"}}
    return cases.sample(model, COHORT, predictions="x_next", dtypes=model, **groups)


@pytest.mark.e2e
def test_a_rounded_start_and_a_count_that_reaches_zero(cohort):
    evidence, survival, gone = cohort_exact()
    assert (cohort.attrs["sampler"], cohort.attrs["warnings"]) == ("importance", "")
    assert abs(cohort.attrs["log_evidence"] - evidence) < 4 * cohort.attrs["log_evidence_se"] < 0.1
    assert cases.errors_off(cohort.posterior["survival"].values, survival) < 4
    extinct = cohort.posterior["x"].values[..., 7] == 0
    assert cases.errors_off(1.0 * extinct, gone) < 4
    assert (cohort.posterior_predictive["y"].values[..., 7][extinct] == 0).all()


@pytest.mark.e2e
def test_what_follows_a_fit(cohort, tmp_path):
    az = arviz_compat.load()
    assert set(cohort.posterior.data_vars) == {"share", "survival", "x"}
    assert cohort.predictions["x_next"].dtype.kind == cohort.posterior["x"].dtype.kind == "i"
    terms = stats.poisson.logpmf(COHORT["y"], 0.7 * cohort.posterior["x"].values)
    assert cohort.log_likelihood["y"].values == pytest.approx(terms)
    loo = az.loo(cohort, pointwise=True)
    early = (loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i).values[:3].sum()
    in_sample = np.log(np.exp(terms).mean(axis=(0, 1)))[:3].sum()  # Later terms have many ties.
    assert in_sample - 2 < early < in_sample
    if hasattr(az, "plot_ppc"):
        assert len(az.plot_ppc(cohort, num_pp_samples=5).lines) > 5
    else:
        assert az.plot_ppc_rootogram(cohort, backend="matplotlib").viz["figure"].item().axes

    cohort.to_netcdf(str(tmp_path / "fit.nc"))
    newer = {**COHORT, "T": 11, "y": [*COHORT["y"], 0]}
    again = build("survivors").generate_quantities(
        newer, previous_fit=az.from_netcdf(str(tmp_path / "fit.nc"))
    )
    assert again.stan_variable("x").shape == (4000, 11)


def test_log_lik_is_found_by_its_name_and_stays_in_the_posterior():
    fit = cases.sample(build("survivors"), COHORT, draws=20)
    assert fit.log_likelihood["log_lik"].equals(fit.posterior["log_lik"])
    without = cases.sample(build("survivors"), COHORT, draws=20, log_likelihood=False)
    assert arviz_compat.group(without, "log_likelihood") is None


@pytest.mark.parametrize(
    ("options", "message"),
    [({"log_likelihood": "ll"}, "derives only"), ({"dtypes": {"z": int}}, "dtypes names")],
)
def test_a_slip_in_the_groups_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        cases.sample(build("survivors"), COHORT, **options)


def slips(**changes):
    rng = np.random.default_rng(1)
    y = rng.normal(2 * (rng.random(40) < 0.3), np.hypot(0.5, 0.6))
    return build("slips"), {"T": 40, "y": y, "lowest": -99, "dropped": 0, "floor_of_p": 0} | changes


def exact_mean_of_p(y):
    low, high = (stats.norm.pdf(y[:, None], mean, np.hypot(0.5, 0.6)) for mean in (0, 2))
    mass = np.prod((1 - GRID) * low + GRID * high, axis=0)
    return mass @ GRID / mass.sum()


def test_a_parameter_behind_a_comparison_is_named_and_sampled_without_its_gradient():
    model, data = slips()
    found = pystanpf.diagnose(model, data, seed=1, details=True)
    assert found.blind == ("p",)
    assert "what p does through" in str(found)
    fit = cases.sample(model, data)
    assert (fit.attrs["sampler"], fit.attrs["warnings"]) == ("importance", "")
    assert cases.errors_off(fit.posterior["p"].values, exact_mean_of_p(data["y"])) < 4
    forced = cases.sample(model, data, sampler="nuts", chains=1, draws=20, warmup=20)
    assert "The gradient misses what p does" in forced.attrs["warnings"]


def test_a_false_proposal_is_refused_by_name():
    model, data = slips(dropped=0.2)
    with pytest.raises(ValueError, match=r'proposal="custom" is refused.* averages 1\.2'):
        cases.sample(model, data, settings=Settings.exact(64, proposal="custom"))
    fit, right = cases.sample(model, data), cases.sample(*slips())
    assert 'proposal="custom" is refused' in fit.attrs["warnings"]
    error = np.hypot(fit.attrs["log_evidence_se"], right.attrs["log_evidence_se"])
    assert abs(fit.attrs["log_evidence"] - right.attrs["log_evidence"]) < 4 * error


def test_rejected_particles_are_reported_with_stans_message():
    fit = cases.sample(*slips(lowest=-0.5), settings=Settings.exact(256), draws=100)
    found = re.search(
        r"rejects ([\d.]+)% of .*Scale parameter is -1.*line 11", fit.attrs["warnings"]
    )
    expected = 100 * stats.norm.cdf(-1) * (1 - float(fit.posterior["p"].mean()))
    assert float(found[1]) == pytest.approx(expected, abs=2)


@pytest.mark.parametrize("options", [{}, {"sampler": "pmmh"}, {"correct": False, "warmup": 20}])
def test_failed_generated_quantities_are_reported(options):
    fit = cases.sample(*slips(floor_of_p=0.3), chains=2, draws=100, **options)
    pattern = r"quantities of (\d+)% of the draws.*exponential_rng.*line 39"
    share = float((fit.posterior["p"] < 0.3).mean())
    assert int(re.search(pattern, fit.attrs["warnings"])[1]) == pytest.approx(100 * share, abs=1)


def test_an_outlier_is_named_before_the_long_stage(capsys):
    model, data = slips()
    data["y"][20] = 50
    fit = cases.sample(model, data, settings=Settings.exact(64), draws=50, show_progress=True)
    assert "The observation at t = 21" in fit.attrs["warnings"]
    shown = capsys.readouterr().err
    assert shown.index("t = 21") < shown.index("Forecast")


def test_states_are_corrected_with_their_parameters():
    """With three particles, a plain run's path is drawn to the prior."""
    model, data = cases.panel(groups=1, steps=3, y=np.array([[2.0, -1.5, 0.5]]))
    exact = cases.panel_exact(data["y"])["x"]
    fit = cases.sample(model, data, settings=Settings.exact(3), sampler="importance")
    fresh = model.generate_quantities(data, previous_fit=fit, seed=1).stan_variable("x")
    for paths in fit.posterior["x"].values, fresh.reshape(4, -1, 3):
        assert max(cases.errors_off(paths[..., t], exact[t]) for t in range(3)) < 4


def test_saturated_trees_are_marked_and_warned_of():
    fit = cases.sample(*cases.case("level"), max_treedepth=1, chains=1, draws=100)
    assert fit.sample_stats["reached_max_treedepth"].values.all()
    assert "reached the maximum tree depth" in fit.attrs["warnings"]


def test_arviz_sees_the_divergences_and_the_bfmi_of_the_chains():
    rough = {
        "step_size": 2.3,
        "chains": 2,
        "draws": 200,
        "settings": Settings(particles=16, resampling="moments"),
    }
    fit = cases.sample(*cases.case("level"), **rough)
    kept, raw = fit.sample_stats, fit.raw_sample_stats
    assert kept["diverging"].sum() == raw["diverging"].sum() > 0
    assert f"{float(kept['diverging'].mean()):.1%} of the transitions" in fit.attrs["warnings"]
    assert kept["energy"].equals(raw["energy"])


def test_every_event_survives_resampling():
    rng = np.random.default_rng(1)
    for share in 0.02, 0.3, 0.95:
        raw, source = rng.random((3, 50)) < share, np.sort(rng.integers(50, size=(3, 50)))
        assert (draws._resampled_stat("diverging", raw, source).sum(1) == raw.sum(1)).all()


def test_a_low_bfmi_warns():
    steps = np.random.default_rng(1).standard_normal((2, 500))
    for energy, warned in (steps, False), (steps.cumsum(axis=1), True):
        found = verdict.of_transitions(Draws(energy[..., None], {"energy": energy}))
        assert any("E-BFMI" in message for message in found) == warned


def test_a_chain_that_never_moved_fails_its_check():
    points = np.random.default_rng(1).standard_normal((4, 500, 2))
    assert verdict.of_mixing(Mixing.of(points), "ab") == []
    points[..., 1] = 0.5
    assert "never moved" in verdict.of_mixing(Mixing.of(points), "ab")[0]


def test_loo_counts_only_what_was_observed():
    y = [*COHORT["y"][:3], -1, *COHORT["y"][4:]]
    fit = cases.sample(build("survivors"), {**COHORT, "y": y}, draws=100)
    assert fit.posterior["log_lik"].shape[-1] == 10
    assert list(fit.log_likelihood["log_lik_dim_0"].values) == [0, 1, 2, *range(4, 10)]
