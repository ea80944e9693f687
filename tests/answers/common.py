"""Fits whose draws all lie at one point, where the answers are easy to state."""

import functools
from pathlib import Path

import numpy as np
import xarray

import pystanpf
from pystanpf import arviz_compat


def fit_at(model, data, at, shape=(2, 200)):
    def dataset(values, leading):
        return xarray.Dataset(
            {
                name: (
                    [*leading, *(f"{name}_dim_{k}" for k in range(np.ndim(v)))],
                    np.broadcast_to(v, (*leading.values(), *np.shape(v))),
                )
                for name, v in values.items()
            }
        )

    posterior = dataset(at, dict(zip(("chain", "draw"), shape, strict=True)))
    groups = {"posterior": posterior, "constant_data": dataset(data, {})}
    return arviz_compat.container(groups, {"pystanpf_format": 2})


@functools.cache
def ragged():
    model = pystanpf.compile_model(Path(__file__).parents[1] / "usage" / "panel.stan")
    sales = 1 + np.random.default_rng(1).lognormal(size=(3, 9))
    data = {"G": 3, "steps": [4, 0, 9], "anchored": 0, "sales": sales}
    return model, data, fit_at(model, data, {"level": [-3, 0, 5]})
