"""What each of these calls does around its work."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from pystanpf.density.problem import Problem
from pystanpf.program.arguments import resolve_seed
from pystanpf.running.budget import Budget
from pystanpf.running.call import evaluating
from pystanpf.running.evaluator import Evaluator
from pystanpf.running.progress import PosteriorWarning


@dataclass
class Call:
    seed: int
    rng: np.random.Generator
    executor: Executor | None
    budget: Budget
    shown: bool

    @classmethod
    def begin(
        cls, seed: int | None, executor: Executor | None, max_seconds: float | None, shown: bool
    ) -> Call:
        seed = resolve_seed(seed)
        return cls(seed, np.random.default_rng(seed), executor, Budget(max_seconds), shown)

    @contextlib.contextmanager
    def evaluating(self, problem: Problem) -> Iterator[Evaluator]:
        """Raise the work's warnings at its end, in the public function's caller."""
        with evaluating(problem, self.executor, self.budget, shown=self.shown) as evaluator:
            yield evaluator
        said = evaluator.progress.warnings
        if self.budget.cut:
            said = [f"{self.budget.reason} cut the work short, so the result is partial.", *said]
        for message in dict.fromkeys(said):
            warnings.warn(message, PosteriorWarning, stacklevel=4)
