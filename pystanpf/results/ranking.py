"""Several results of `evaluate`, ranked by their log scores."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pystanpf.density.problem import Array


def is_evaluation(result: Any) -> bool:
    return "log_score" in getattr(result, "data_vars", ()) and "time" in result.attrs


def ranking(results: Mapping[str, Any]) -> pd.DataFrame:
    if others := [name for name, result in results.items() if not is_evaluation(result)]:
        raise ValueError(
            f"To rank by prediction, pass pystanpf.evaluate(model, fit) for {others} too."
        )
    if len({result.attrs["data"] for result in results.values()}) > 1:
        raise ValueError(
            "These evaluations are of different observations, so their scores do not compare. A "
            "model of transformed data must add the Jacobian in its observation density instead."
        )
    steps = min(result.sizes[result.attrs["time"]] for result in results.values())
    scores, errors = (
        np.array([np.atleast_2d(result[name])[:, -steps:] for result in results.values()])
        for name in ("log_score", "log_score_se")
    )
    common = ~np.isnan(scores).any(axis=0)
    scores, errors = np.where(common, scores, 0), np.where(common, errors, 0)
    totals = scores.sum(axis=(1, 2))
    gaps = scores - scores[totals.argmax()]
    table = pd.DataFrame(
        {
            "log_score": totals,
            "difference": totals - totals.max(),
            "difference_se": [_error(gap, common) for gap in gaps],
            "monte_carlo_se": np.sqrt((errors**2).sum(axis=(1, 2))),
            "observations": common.sum(),
        },
        pd.Index(list(results), name="fit"),
    )
    return table.sort_values("log_score", ascending=False, kind="stable")


def _error(gaps: Array, counted: Array) -> float:
    """Return the standard error of a sum, by series and step, whose neighbours may correlate.

    This is Newey and West's estimate, but no less than that for independent terms.
    """
    if (count := int(counted.sum())) < 2 or not np.isfinite(gaps).all():
        return math.nan
    centred = np.where(counted, gaps - gaps.sum() / count, 0)
    lags = int(gaps.shape[1] ** (1 / 3))
    linked = sum(
        2 * (1 - k / (lags + 1)) * (centred[:, k:] * centred[:, :-k]).sum()
        for k in range(1, lags + 1)
    )
    return math.sqrt(((centred**2).sum() + max(linked, 0)) * count / (count - 1))
