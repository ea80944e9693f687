"""What `calibrate` returns: the ranks, their test, and their plot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystanpf.calibration import uniformity
from pystanpf.calibration.replication import Record
from pystanpf.results.plots import load_pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Calibration:
    """The outcome of `calibrate`, which alone makes one.

    Attributes:
        ranks: A row for each replication, and a column for each scalar, such as ``b[1]``. A rank
            is from 0 to ``draws``, or NaN where the replication failed.
        fits: A row for each replication: its ``truth``, the ``simulated`` data, the ``seed`` of its
            fit, its ``seconds``, and its ``warnings`` and ``error``, which are empty if none.
        draws: How many evenly spaced draws each truth was ranked among.
        failed: How many replications failed.
        seed: The seed that repeats the run.
    """

    def __init__(self, records: Sequence[Record], seed: int) -> None:
        index = pd.RangeIndex(len(records), name="replication")
        columns = "truth", "simulated", "seed", "seconds", "warnings", "error"
        self._tables = {
            field: pd.DataFrame(
                [{name: row[field] for name, row in r.scalars.items()} for r in records],
                index=index,
                dtype=float,
            )
            for field in ("truth", "rank", "sd", "ess")
        }
        self.ranks = self._tables["rank"]
        self.fits = pd.DataFrame({c: [getattr(r, c) for r in records] for c in columns}, index)
        self.draws = max(record.draws for record in records)
        self.failed = sum(bool(record.error) for record in records)
        self.seed = seed

    def __repr__(self) -> str:
        warned = (self.fits["warnings"] != "").sum()
        verdict = "passed" if self.passed() else "did not pass"
        return (
            f"Calibration {verdict}: {len(self.fits)} replications, {self.failed} failed, "
            f"{warned} warned\n{self.summary().to_string(float_format='{:.3g}'.format)}"
        )

    def summary(self) -> pd.DataFrame:
        """Return a row for each scalar, from the replications that did not fail.

        The columns are ``p_value``, of the test that its ranks are uniform; ``contraction``, 1 less
        the ratio of mean posterior to prior variance; and ``min_ess``, the least of the fits'.
        A fit that ignores the data has uniform ranks too, but a contraction near 0.
        """
        tables = self._tables
        p_values = {name: uniformity.p_value(self._of(name), self.draws) for name in self.ranks}
        return pd.DataFrame(
            {
                "p_value": pd.Series(p_values),
                "contraction": 1 - (tables["sd"] ** 2).mean() / tables["truth"].var(),
                "min_ess": tables["ess"].min(),
            }
        )

    def passed(self, level: float = 0.05) -> bool:
        """Tell whether no replication failed, and every p-value is above its share of ``level``.

        With right posteriors, the test says otherwise in at most ``level`` of all runs.
        """
        each = self._share(level)
        return not self.failed and bool((self.summary()["p_value"] > each).all())

    def plot(
        self,
        *,
        level: float = 0.05,
        var_names: Sequence[str] | None = None,
        axes: Sequence[Axes] | None = None,
    ) -> list[Axes]:
        """Draw each scalar's rank ECDF, less the uniform one, with a simultaneous band.

        A line leaves its band exactly when that scalar fails the test of `passed`.

        Args:
            level: As for `passed`.
            var_names: Columns of ``ranks``. By default, all.
            axes: One for each of them. By default, those of a new figure.
        """
        names = [var_names] if isinstance(var_names, str) else list(var_names or self.ranks)
        if unknown := [name for name in names if name not in self.ranks]:
            raise ValueError(f"var_names has {unknown}, but the scalars are {list(self.ranks)}.")
        count = len(self.ranks) - self.failed
        low, high = uniformity.band(count, self.draws, self._share(level))
        panels = _new_axes(len(names)) if axes is None else list(np.ravel(np.array(axes, object)))
        if len(panels) != len(names):
            raise ValueError(f"axes has {len(panels)} entries, for {len(names)} scalars.")

        grid = np.linspace(0, 1, self.draws + 2)

        def excess(counts: uniformity.Counts) -> Any:
            return np.r_[0, counts / count, 1] - grid

        failures = f", {self.failed} failed" if self.failed else ""
        for ax, name in zip(panels, names, strict=True):
            ranks = self._of(name)
            ax.fill_between(grid, excess(low), excess(high), color="0.87", linewidth=0)
            ax.plot(grid, excess(uniformity.cumulative_counts(ranks, self.draws)))
            p_value = uniformity.p_value(ranks, self.draws)
            shown = "p < 1e-10" if p_value < 1e-10 else f"p = {p_value:.2g}"
            ax.set(title=f"{name}: {shown}{failures}", xlim=(0, 1))
            ax.set(xlabel="Fractional rank", ylabel="ECDF − uniform")
        return panels

    def _of(self, name: str) -> uniformity.Counts:
        return np.asarray(self.ranks[name].dropna(), np.int64)

    def _share(self, level: float) -> float:
        """Split the level among the scalars, as Bonferroni's bound allows."""
        if not 0 < level < 1:
            raise ValueError(f"level is {level}, but must be between 0 and 1, such as 0.05.")
        return level / len(self.ranks.columns)


def _new_axes(count: int) -> list[Axes]:
    columns = min(count, 4)
    rows = math.ceil(count / columns)
    figure = load_pyplot().figure(figsize=(3.3 * columns, 2.7 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
