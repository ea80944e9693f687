"""Several fits side by side, by the measures of the paper."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pystanpf import arviz_compat
from pystanpf.program.names import declared_as
from pystanpf.results.container import FORMAT
from pystanpf.results.labels import is_labelled
from pystanpf.results.ranking import is_evaluation, ranking

if TYPE_CHECKING:
    import pandas


def compare(
    fits: Mapping[str, Any],
    *,
    truth: Mapping[str, ArrayLike] | None = None,
    var_names: Sequence[str] | None = None,
) -> pandas.DataFrame:
    """Tabulate results of `sample`, or rank those of `evaluate`.

    An element is named as in Stan, from 1, as in `b[1]`. On an axis that has your own labels, it
    is named by those.

    Args:
        fits: The results, by the names to show.
        truth: True values by variable. They add the column `mse`: the squared error of the
            posterior mean, which the paper averages over parameters and runs.
        var_names: The variables to show. By default, those of the `parameters` block.

    Returns:
        A table indexed by `(fit, variable)`, with the columns `mean`, `sd`, `iact` (draws per
        effective draw of the mean), `ess` (bulk), `r_hat`, `acceptance`, `gradients` and
        `sampling_seconds` (of the chains, with their warm-up), `seconds` (with tuning and
        correction as well), `ess_per_second` (by `seconds`), and the fit's `log_evidence` and
        `log_evidence_se`, which are NaN if it has none. Only chains have an `acceptance`.

        For results of `evaluate`, a table with one row for each, from the best. `log_score` is the
        sum over the `observations` that all of them score. `difference` is that less the best
        one's, and `difference_se` is its standard error, from the spread of the paired scores.
        `monte_carlo_se` is the error of the computation in `log_score`.

    Raises:
        ValueError: The results are of both kinds, or the evaluations are of different data.
    """
    import pandas

    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("fits must map names to results of pystanpf.sample, as in {'nuts': fit}")
    if any(map(is_evaluation, fits.values())):
        return ranking(fits)
    formats = {getattr(fit, "attrs", {}).get("pystanpf_format") for fit in fits.values()}
    if 1 in formats and formats & set(range(2, FORMAT + 1)):
        warnings.warn(
            "A fit of format 1 did not normalise its prior, so its log_evidence compares only with "
            "others of that format. Pass it to sample as start_from= to bring it up to date.",
            stacklevel=2,
        )
    rows = [row for name, fit in fits.items() for row in _rows(name, fit, truth, var_names)]
    return pandas.DataFrame(rows).set_index(["fit", "variable"])


def _rows(
    label: str, fit: Any, truth: Mapping[str, ArrayLike] | None, var_names: Sequence[str] | None
) -> Iterator[dict[str, Any]]:
    found = getattr(fit, "attrs", {}).get("pystanpf_format")
    if found is None:
        raise ValueError(f"fit {label!r} is not a result of pystanpf.sample")
    if found > FORMAT:
        raise ValueError(f"fit {label!r} has format {found}; upgrade pystanpf to read it")
    attrs, posterior = fit.attrs, arviz_compat.group(fit, "posterior")
    moves = arviz_compat.group(fit, "raw_sample_stats") or arviz_compat.group(fit, "sample_stats")
    assert posterior is not None and moves is not None

    names = [var_names] if isinstance(var_names, str) else var_names
    if names is None:
        declared = attrs["parameters"].split()
        names = [str(v) for v in posterior.data_vars if declared_as(str(v)) in declared]
    if unknown := {*names, *(truth or {})} - set(posterior.data_vars):
        raise ValueError(f"fit {label!r} has no variable {sorted(unknown)}")

    for name in names:
        array = posterior[name].transpose("chain", "draw", ...)
        shape = array.shape[2:]
        true = np.asarray((truth or {}).get(name, np.full(shape, np.nan)), float)
        if true.shape != shape:
            raise ValueError(f"truth[{name!r}] has shape {true.shape}; the variable has {shape}")
        for index in np.ndindex(shape):
            draws = array.values[(..., *index)]
            place = [
                str(array[d].values[i] if is_labelled(str(d), array[d].values) else i + 1)
                for d, i in zip(array.dims[2:], index, strict=True)
            ]
            ess = arviz_compat.ess(draws)
            row = {
                "fit": label,
                "variable": f"{name}[{', '.join(place)}]" if place else name,
                "mean": draws.mean(),
                "sd": draws.std(ddof=1),
                "iact": draws.size / arviz_compat.ess(draws, "mean"),
                "ess": ess,
                "r_hat": arviz_compat.rhat(draws),
                "acceptance": float(
                    moves["acceptance_rate"].mean() if "acceptance_rate" in moves else np.nan
                ),
                "gradients": int(attrs["gradients"]),
                "sampling_seconds": float(attrs["sampling_seconds"]),
                "seconds": float(attrs["seconds"]),
                "ess_per_second": ess / attrs["seconds"],
                **{
                    key: float(attrs.get(key, np.nan))
                    for key in ("log_evidence", "log_evidence_se")
                },
            }
            yield row if truth is None else {**row, "mse": (draws.mean() - true[index]) ** 2}
