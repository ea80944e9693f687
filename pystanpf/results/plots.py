"""Plots of the states and of the filter. Each draws on matplotlib axes, and returns them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from pystanpf.density.likelihood_slice import likelihood_slice
from pystanpf.density.probe import Probe, problem_for, unconstrain
from pystanpf.density.problem import Array
from pystanpf.density.subspace import position_of
from pystanpf.program.built import Built
from pystanpf.program.data import Data, prepare_data
from pystanpf.program.settings import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Filters = Settings | Mapping[str, Settings] | None

_DRAW_DIMS = ("chain", "draw", "sample")


def plot_states(
    x: ArrayLike,
    *,
    sd: ArrayLike | None = None,
    y: ArrayLike | None = None,
    time: ArrayLike | None = None,
    transform: Callable[[Array], ArrayLike] | None = None,
    levels: Sequence[float] = (0.5, 0.9),
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one component of the state as a median with central bands, over the data.

    Args:
        x: Draws of a path, such as ``fit.posterior["x"]`` or an array of shape (draws, T).
            With ``sd``, filtered means: one row, or one for each draw of the parameters.
        sd: Filtered sds, shaped like ``x``. The bands are then those of a normal with the mean
            and variance of the mixture over draws.
        y: Data to show as points. NaN leaves a gap.
        time: Numbers or dates. The default is the coordinate of ``x``, or else 1 to T.
        transform: A monotone function to apply to the state, such as ``np.exp``, but not to ``y``.
        levels: The probability inside each band.
        label: Names the bands in a legend.
        color: Any matplotlib colour. The default is the axes' next.
        ax: Where to draw. The default is a new figure.
    """
    pyplot = load_pyplot()
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels is {levels}, but each must be between 0 and 1.")
    draws, axis = _by_draw("x", x)
    steps = draws.shape[1]
    name = None
    if time is None and axis is not None:
        time, name = np.asarray(cast(Any, x)[axis]), axis
        if "_dim_" in axis:  # ArviZ counts an unlabelled axis from 0, and Stan counts t from 1.
            time, name = time + 1 if time.dtype.kind == "i" else time, None
    times = _times(time, steps)
    points = None if y is None else _series(y, steps)

    probabilities = np.array([0.5, *((1 + side * p) / 2 for p in levels for side in (-1, 1))])
    if sd is None:
        quantiles = np.quantile(draws, probabilities, axis=0)
    else:
        sds = _by_draw("sd", sd)[0]
        if sds.shape != draws.shape:
            raise ValueError(f"sd has shape {np.shape(sd)}, but x has shape {np.shape(x)}.")
        spread = np.sqrt(np.mean(sds**2, axis=0) + draws.var(axis=0))
        quantiles = draws.mean(axis=0) + np.outer(ndtri(probabilities), spread)
    if transform is not None:
        quantiles = np.asarray(transform(quantiles))

    ax = ax or pyplot.subplots(figsize=(9, 3.5), layout="constrained")[1]
    if label and levels:
        label = f"{label} ({', '.join(f'{100 * level:g}%' for level in levels)})"
    (median,) = ax.plot(times, quantiles[0], color=color, linewidth=1.3, label=label, zorder=3)
    for low, high in zip(quantiles[1::2], quantiles[2::2], strict=True):
        ax.fill_between(times, low, high, color=median.get_color(), alpha=0.22, linewidth=0)
    if points is not None:
        size = 5 if steps <= 200 else 2.5
        ax.plot(times, points, ".", color="0.15", markersize=size, label="data", zorder=4)
    ax.set_xlabel(ax.get_xlabel() or name or "time")
    ax.set_ylabel(ax.get_ylabel() or (transform is None and getattr(x, "name", None)) or "state")
    if label:
        ax.legend()
    return ax


def plot_ess(
    model: Built,
    data: Data,
    at: Mapping[str, Any],
    *,
    settings: Filters = None,
    time: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the particles' effective sample size at each step. A dip marks a surprise in the data.

    Args:
        model: From `compile_model` or `load_model`. Each call of `particle_loglik` gets a line.
        data: The program's data.
        at: A value for every parameter.
        settings: One filter, or several by name. The default is ``Settings()``.
        time: Numbers or dates. The default is 1 to T.
        ax: Where to draw. The default is a new figure.
    """
    pyplot = load_pyplot()
    problem = problem_for(model, prepare_data(data))
    point = unconstrain(problem, at)
    curves = {
        name: [(_times(time, len(c.ess)), c.ess) for c in Probe(problem, each).filter(point)]
        for name, each in _named(Settings() if settings is None else settings).items()
    }

    ax = ax or pyplot.subplots(figsize=(9, 3.5), layout="constrained")[1]
    for name, (first, *others) in curves.items():
        (line,) = ax.plot(*first, linewidth=0.9, label=name)
        for other in others:
            ax.plot(*other, linewidth=0.9, color=line.get_color())
    ax.set(xlabel="time", ylabel="effective particles", yscale="log")
    ax.set_ylim(bottom=1)
    ax.legend()
    return ax


def plot_slice(
    model: Built,
    data: Data,
    at: Mapping[str, Any],
    parameter: str,
    values: ArrayLike,
    *,
    settings: Filters = None,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """Draw the log-likelihood and its gradient along one parameter, as the sampler gets them.

    The log-likelihood is the sum of the program's calls of `particle_loglik`, with no prior. The
    gradient is in the parameter as declared. A value that Stan rejects leaves a gap.

    Args:
        model: From `compile_model` or `load_model`.
        data: The program's data.
        at: A value for every parameter.
        parameter: The one to vary, such as ``"phi"`` or ``"b[1]"``.
        values: Its values.
        settings: One filter, or several by name. The default compares the three presets.
        axes: Two axes to draw on. The default is a new figure.
    """
    pyplot = load_pyplot()
    grid = np.asarray(values, float)
    if grid.ndim != 1 or len(grid) < 2 or not np.isfinite(grid).all() or np.ptp(grid) == 0:
        raise ValueError(f"values must be two or more distinct finite numbers, but is {values!r}.")
    if axes is not None and np.shape(np.asarray(axes, object)) != (2,):
        raise ValueError("axes must be a pair: one for the log-likelihood, one for its gradient.")
    grid = np.sort(grid)
    problem = problem_for(model, prepare_data(data))
    point, position = unconstrain(problem, at), position_of(problem, parameter)
    if settings is None:
        settings = {"default": Settings(), "exact": Settings.exact(128)}
        if not any(call.discrete for call in Probe(problem, Settings()).filter(point)):
            settings["paper"] = Settings.paper(128)  # Its gradient needs continuous draws.
    curves = {
        name: likelihood_slice(Probe(problem, each), point, position, grid)
        for name, each in _named(settings).items()
    }

    if axes is None:
        axes = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
    left, right = axes
    for rank, (name, (loglik, gradient)) in enumerate(curves.items()):
        style: dict[str, Any] = {"linewidth": 1.2, "label": name, "zorder": 3 - rank / len(curves)}
        (line,) = left.plot(grid, loglik, **style)
        right.plot(grid, gradient, color=line.get_color(), **style)
    left.set(xlabel=parameter, ylabel="log-likelihood")
    right.set(xlabel=parameter, ylabel=f"its gradient in {parameter}")
    right.grid(axis="y", color="0.9")
    left.legend()
    return left, right


def load_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib, which pystanpf[plot] installs.") from error
    return pyplot


def _named(settings: Settings | Mapping[str, Settings]) -> Mapping[str, Settings]:
    if isinstance(settings, Settings):
        return {f"{settings.particles} particles": settings}
    if not isinstance(settings, Mapping) or {type(s) for s in settings.values()} != {Settings}:
        raise TypeError(
            f"settings must be a Settings, or a mapping from names to them, but is {settings!r}."
        )
    return settings


def _by_draw(name: str, values: Any) -> tuple[Array, str | None]:
    """Return ``values`` with shape (draws, T), and the name of its time axis if it has one."""
    advice = "Select one component of a vector state, as in x[..., 0]."
    axis = None
    if hasattr(values, "posterior") or hasattr(values, "stan_variable"):
        raise TypeError(f'{name} must be one variable of a fit, as in fit.posterior["x"].')
    if hasattr(values, "dims"):
        own = [dim for dim in values.dims if dim not in _DRAW_DIMS]
        if len(own) != 1:
            raise ValueError(
                f"{name} must have one dimension besides its draws, but has {own}. {advice}"
            )
        axis = own[0]
        values = values.transpose(..., axis)
    elif np.ndim(values) not in (1, 2):
        raise ValueError(f"{name} must have shape (draws, T), but has {np.shape(values)}. {advice}")
    array = np.asarray(values, float)
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}.")
    if not np.isfinite(array).all():
        count = np.sum(~np.isfinite(array))
        raise ValueError(f"{count} values of {name} are not finite. Leave out those draws.")
    return array.reshape(-1, array.shape[-1]), axis


def _times(time: ArrayLike | None, steps: int) -> NDArray[Any]:
    times = np.arange(1, steps + 1) if time is None else np.asarray(time)
    if times.shape != (steps,):
        raise ValueError(f"time has shape {times.shape}, but the series has {steps} steps.")
    if steps and isinstance(times[0], pd.Period):  # matplotlib knows only instants.
        return np.asarray(pd.PeriodIndex(times).to_timestamp())
    return times


def _series(y: ArrayLike, steps: int) -> Array:
    points = np.array(prepare_data({"y": list(y) if isinstance(y, tuple) else y})["y"], float)
    if points.shape != (steps,):
        raise ValueError(f"y has shape {points.shape}, but the series has {steps} steps.")
    return points
