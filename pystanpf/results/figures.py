"""Plots of a forecast, an evaluation and a profile. Each draws on matplotlib axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import special

from pystanpf.results.plots import load_pyplot, plot_states
from pystanpf.results.ranking import is_evaluation

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

BINS, MOST_LAGS = 10, 20


def plot_forecast(
    forecast: xarray.Dataset,
    *,
    var_name: str | None = None,
    history: int | None = None,
    actual: ArrayLike | None = None,
    levels: Sequence[float] = (0.5, 0.8, 0.95),
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fan chart: the forecast's median and central bands, after the data.

    Args:
        forecast: From `forecast`. Choose one series or component first, as in
            ``forecast.sel(series=2)``.
        var_name: ``"y"`` or ``"x"``. The default is ``"y"``, if the forecast has it.
        history: How many of the past observations to show. The default is all.
        actual: What then happened, to show as open circles.
        levels: The probability inside each band.
        label: Names the bands in a legend. Two scenarios can share one ``ax``.
        color: Any matplotlib colour. The default is the axes' next.
        ax: Where to draw. The default is a new figure.

    Returns:
        The axes.
    """
    _require(forecast, "observed", "forecast")
    name = var_name or ("y" if "y" in forecast else "x")
    if name not in ("x", "y") or name not in forecast:
        raise ValueError(f"var_name is {name!r}, but the forecast has no such draws.")
    drawn, axis = forecast[name], forecast.attrs["time"]
    if extra := [d for d in drawn.dims if d not in ("chain", "draw", axis, "ahead")]:
        first = forecast[extra[0]].values.tolist()[0]
        raise ValueError(f"Choose one {extra[0]}, as in forecast.sel({extra[0]}={first!r}).")
    rows = drawn.values.reshape(-1, drawn.shape[-1])
    rows, times = rows[np.isfinite(rows).all(axis=1)], forecast[axis].values
    ax = plot_states(rows, time=times, levels=levels, label=label, color=color, ax=ax)
    if len(times) == 1:  # A band needs two steps to have a width.
        for level in levels:
            low, high = np.quantile(rows, [(1 - level) / 2, (1 + level) / 2])
            ax.vlines(times, low, high, color=ax.lines[-1].get_color(), alpha=0.3, linewidth=6)
    if name == "y":
        past = forecast["observed"].dropna("past")
        past = past[max(len(past) - history, 0) :] if history is not None else past
        ax.plot(past["past"].values, past.values, ".-", color="0.15", linewidth=0.5, markersize=4)
    if actual is not None:
        if np.shape(actual) != times.shape:
            raise ValueError(
                f"actual has shape {np.shape(actual)}, but there are {len(times)} steps."
            )
        ax.plot(times, np.asarray(actual, float), "o", color="0.15", fillstyle="none", markersize=4)
    ax.set(xlabel=axis, ylabel=name)
    return ax


def plot_residuals(
    evaluation: xarray.Dataset, *, axes: Sequence[Axes] | None = None
) -> tuple[Axes, Axes, Axes]:
    """Draw three checks of the one-step predictions. A grey band is what a right model gives.

    The first has the residuals by time. The second is the PIT's histogram: a U means that the
    predictions are too narrow, a hump that they are too wide, and a slope that they are biased.
    The third is the autocorrelation of the PIT's normal scores, which shows dynamics that the model
    lacks. Several series or components are pooled.

    Args:
        evaluation: From `evaluate`.
        axes: Three axes to draw on. The default is a new figure.

    Returns:
        The three axes.
    """
    pyplot = load_pyplot()
    if not is_evaluation(evaluation):
        raise TypeError("evaluation must be a result of pystanpf.evaluate.")
    if "pit" not in evaluation:
        raise ValueError("The evaluation has no residuals, since its model lacks observation_rng.")
    if axes is None:
        axes = pyplot.subplots(
            1, 3, figsize=(11, 3.2), layout="constrained", width_ratios=[2, 1, 1]
        )[1]
    if np.shape(np.asarray(axes, object)) != (3,):
        raise ValueError("axes must be three: for the residuals, the PIT and the autocorrelation.")
    left, middle, right = axes
    time = evaluation[evaluation.attrs["time"]]
    residual, pit = (
        evaluation[name].transpose(..., time.name).values.reshape(-1, len(time))
        for name in ("residual", "pit")
    )
    band: dict[str, Any] = {"color": "0.9", "linewidth": 0, "zorder": 0}
    left.axhspan(-1.96, 1.96, **band)
    left.plot(time.values, residual.T, ".", color="C0", markersize=4)
    left.set(xlabel=time.name, ylabel="residual, in sds")

    count = max(np.isfinite(pit).sum(), 1)
    middle.axhspan(*scipy.stats.binom.interval(0.95, count, 1 / BINS), **band)
    middle.hist(pit[np.isfinite(pit)], BINS, range=(0, 1), histtype="step", linewidth=1.5)
    middle.set(xlabel="PIT", ylabel="count", xlim=(0, 1))

    z = np.nan_to_num(special.ndtri(pit) - np.nanmean(special.ndtri(pit)))
    lags = np.arange(1, min(MOST_LAGS, max(len(time) // 3, 1)) + 1)
    right.axhspan(-1.96 / np.sqrt(count), 1.96 / np.sqrt(count), **band)
    right.vlines(lags, 0, [(z[:, k:] * z[:, :-k]).sum() / (z**2).sum() for k in lags])
    right.set(xlabel="lag", ylabel="autocorrelation")
    right.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return left, middle, right


def plot_profile(profile: xarray.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw a profile: its points with two standard errors, the smooth, and the interval.

    Args:
        profile: From `profile`.
        ax: Where to draw. The default is a new figure.

    Returns:
        The axes.
    """
    _require(profile, "curve", "profile")
    ax = ax or load_pyplot().subplots(figsize=(5, 3.5), layout="constrained")[1]
    shown = profile[["loglik", "se"]].where(profile["loglik"] > profile["cutoff"] - 10, drop=True)
    ax.errorbar(
        shown["value"], shown["loglik"], 2 * shown["se"], fmt=".", color="0.15", linewidth=0.8
    )
    grid = profile["curve"].sel(grid=slice(shown["value"].min(), shown["value"].max()))
    ax.plot(grid["grid"], grid)
    ax.axhline(float(profile["cutoff"]), color="0.5", linewidth=0.8)
    for end in filter(np.isfinite, profile["interval"].values):
        ax.axvline(end, color="0.5", linewidth=0.8, linestyle="--")
    low, high = profile["interval"].values
    title = f"{100 * profile.attrs['level']:g}% interval: {low:.4g} to {high:.4g}"
    ax.set(xlabel=profile.attrs["parameter"], ylabel="profile log-likelihood", title=title)
    return ax


def _require(result: Any, variable: str, function: str) -> None:
    if variable not in getattr(result, "data_vars", ()):
        raise TypeError(f"{function} must be the whole result of pystanpf.{function}.")
