"""The independence step that follows the default NUTS keeps its target, and spreads its draws."""

import numpy as np
import pytest
from scipy import signal, stats

from pystanpf import arviz_compat
from pystanpf.sources import independence, mixture
from tests.inference import cases


def skewed(points):
    """The logarithms of independent unit exponentials."""
    return (points - np.exp(points)).sum(axis=-1)


def moved(rng):
    """Return exact but sticky chains on that density, before and after the step."""
    noise = rng.normal(size=(4, 2100, 2)) * np.sqrt(1 - 0.8**2)
    normal = signal.lfilter([1], [1, -0.8], noise, axis=1)[:, 100:]
    before = np.log(-stats.norm.logcdf(normal))
    after, values = independence.move(before, skewed(before), skewed, rng)
    assert values == pytest.approx(skewed(after))
    return before, after


def worst_error(draws):
    """The largest error of a mean or a variance, in standard errors."""
    columns = np.moveaxis(draws + np.euler_gamma, -1, 0)
    return np.max([cases.errors_off(s, 0) for x in columns for s in (x, x**2 - np.pi**2 / 6)])


def test_the_step_keeps_the_target_and_forgets_the_past(monkeypatch):
    before, after = moved(np.random.default_rng(1))
    assert worst_error(after) < 4
    assert arviz_compat.ess(after[..., 0], "mean") > 3 * arviz_compat.ess(before[..., 0], "mean")

    monkeypatch.setattr(mixture.Mixture, "log_density", lambda _, points: np.zeros(len(points)))
    assert worst_error(moved(np.random.default_rng(1))[1]) > 4  # Without Hastings's ratio.


def test_the_default_gains_on_plain_nuts():
    model, data = cases.case("level")
    default, plain = (cases.sample(model, data, sampler=name) for name in ("auto", "nuts"))
    assert default.attrs["sampler"] == "nuts"
    cases.assert_within_monte_carlo_error(default, "level")
    ours, theirs = (
        arviz_compat.ess(fit.raw_posterior["level_sd"].values, "mean") for fit in (default, plain)
    )
    assert ours > 1.2 * theirs


def test_every_draw_has_derived_quantities_of_its_own():
    fit = cases.sample(*cases.panel(), chains=2, draws=500)
    assert fit.attrs["sampler"] == "nuts"
    for group in fit.posterior, fit.raw_posterior:
        assert np.isfinite(group["x"]).all()
        assert np.allclose(group["level"], group["mu"] + group["tau"] * group["raw"])
