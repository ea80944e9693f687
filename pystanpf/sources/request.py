"""What the user asked of `sample`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from pystanpf.density.problem import Array
from pystanpf.program.settings import UNBIASED, Settings
from pystanpf.sources.options import Options

FEWEST_TO_MEND = 400  # With fewer draws, the checks are too noisy to act on.


@dataclass(frozen=True)
class Request:
    options: Options
    chains: int
    settings: Settings | None
    correct: bool | Settings
    max_attempts: int
    starts: list[Array]  # One for each chain, or none.

    @property
    def total(self) -> int:
        return self.chains * self.options.draws

    @property
    def remedies(self) -> int:
        """How many times the first attempt's work may be added to."""
        return self.max_attempts - 1 if self.total >= FEWEST_TO_MEND else 0

    @property
    def may_use_importance(self) -> bool:
        """Whether the user has asked for nothing that only chains can give."""
        if self.options.sampler != "auto":
            return self.options.sampler == "importance"
        given = self.settings
        weighs = given is None or (
            given.resampling in UNBIASED and given.gradient in (None, "score")
        )
        return weighs and self.correct is not False and not self.options.for_chains

    @property
    def exact(self) -> Settings | None:
        """The unbiased filter, if the user chose it."""
        if isinstance(self.correct, Settings):
            return self.correct
        return self.settings if self.may_use_importance or self.options.sampler == "pmmh" else None


def checked_filters(
    settings: Any, correct: Any, sampler: str
) -> tuple[Settings | None, bool | Settings]:
    if settings is not None and not isinstance(settings, Settings):
        raise TypeError(f"settings must be a pystanpf.Settings or None; got {settings!r}")
    if not isinstance(correct, bool | Settings):
        raise TypeError(f"correct must be True, False or a pystanpf.Settings; got {correct!r}")
    if isinstance(correct, Settings):
        correct = _unbiased(correct, "the correction")
    if settings is not None and sampler in ("pmmh", "importance"):
        settings = _unbiased(settings, f"sampler={sampler!r}")
    if sampler == "importance" and correct is False:
        raise ValueError('sampler="importance" is nothing but its weights; leave correct out')
    return settings, correct


def _unbiased(settings: Settings, purpose: str) -> Settings:
    if settings.resampling not in (None, *UNBIASED):
        raise ValueError(
            f"{purpose} needs an unbiased filter, and resampling={settings.resampling!r} is not "
            f"one. Use Settings.exact, or one of {UNBIASED}."
        )
    return replace(settings, resampling=settings.resampling or "ordered")
