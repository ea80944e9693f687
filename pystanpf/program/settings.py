"""The filter's settings, and their encoding as the Stan vector ``pf``."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

_LENGTH = 16
# A choice's code in `pf` is its position here, counted from 1. New ones go at the end.
CHOICES = {
    "proposal": ("bootstrap", "optimal", "ekf", "ukf", "custom", "twisted"),
    "resampling": (
        "moments", "ordered", "systematic", "multinomial",
        "continuous", "soft", "gumbel", "transport",
    ),
    "gradient": ("pathwise", "mop", "score"),
    "noise": ("independent", "lattice"),
}  # fmt: skip
MOST_PARTICLES = 10**7
_WHOLE = {
    "particles": (2, MOST_PARTICLES),
    "seed": (0, 2**53 - 1),
    "transport_iterations": (1, 10_000),
    "tries": (1, 1_000_000),
}
_FRACTIONS = ("ess_threshold", "discount", "soft_alpha")
_REQUIRED = ("particles", "seed")
UNBIASED = ("ordered", "systematic", "multinomial", "soft")  # These copy particles; others blend.
LINEARISING = ("ekf", "ukf")
_ZERO = -1.0  # In `pf`, 0 asks for the default, so a fraction of zero is written thus.


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Settings:
    """How the filter runs. ``None`` leaves a choice to the filter, which knows the model.

    The fields are the entries of ``pf``, in order.

    Attributes:
        particles: From 2 to 10,000,000.
        seed: Fixes the filter's random numbers.
        proposal: ``"bootstrap"`` (default), ``"twisted"``, ``"optimal"``, ``"ekf"``, ``"ukf"`` or
            ``"custom"``.
        resampling: ``"moments"``, ``"ordered"``, ``"systematic"``, ``"multinomial"``,
            ``"continuous"``, ``"soft"``, ``"gumbel"`` or ``"transport"``. The default is
            ``"continuous"`` for one real state with no whole-numbered draws and a pathwise
            gradient, and otherwise ``"ordered"``. The error of both vanishes with more particles.
            That of ``"moments"``, which treats the state as Gaussian, does not.
        gradient: ``"pathwise"``, ``"mop"`` or ``"score"``. The default suits the resampler.
        noise: ``"lattice"`` or ``"independent"``. The default suits the resampler.
        ess_threshold: Resample when the ESS is below this fraction of the particles. The
            default, 1, resamples at every step; 0 never does.
        discount: What ``"mop"`` and ``"score"`` keep of inherited terms at each resampling.
            The default, 1, is consistent; less trades noise for bias.
        soft_alpha: The weights' share in ``"soft"`` resampling's mixture.
        gumbel_temperature: The temperature of ``"gumbel"`` resampling.
        transport_epsilon: The entropic penalty of ``"transport"`` resampling.
        transport_iterations: Its number of Sinkhorn iterations.
        tries: The most children that a particle may draw at a surprising observation, to meet a
            rare event. With more than 1 the filter has no gradient.
    """

    particles: int = 128
    seed: int = 1
    proposal: str | None = None
    resampling: str | None = None
    gradient: str | None = None
    noise: str | None = None
    ess_threshold: float | None = None
    discount: float | None = None
    soft_alpha: float | None = None
    gumbel_temperature: float | None = None
    transport_epsilon: float | None = None
    transport_iterations: int | None = None
    tries: int | None = None

    def __post_init__(self) -> None:
        for name, value in self._items():
            if value is not None or name in _REQUIRED:
                object.__setattr__(self, name, _checked(name, value))
        if self.resampling not in (None, *UNBIASED) and self.gradient in ("mop", "score"):
            raise ValueError(
                f"gradient={self.gradient!r} follows each particle's ancestor, and "
                f"resampling={self.resampling!r} has none. "
                "Use gradient='pathwise' or resampling='ordered'."
            )

    @classmethod
    def paper(cls, particles: int, seed: int = 1, **overrides: Any) -> Settings:
        """Algorithm 1 of Rosato et al. (2021), resampling when the ESS is below half.

        ``overrides`` set any other field, or replace one of those.
        """
        preset: dict[str, Any] = {"resampling": "multinomial", "gradient": "pathwise"}
        preset |= {"noise": "independent", "ess_threshold": 0.5}
        return cls(particles=particles, seed=seed, **preset | overrides)

    @classmethod
    def exact(cls, particles: int, seed: int = 1, **overrides: Any) -> Settings:
        """Unbiased for the likelihood, with Fisher's identity for the gradient.

        ``overrides`` set any other field, as in ``proposal="twisted"`` or ``discount=0.95``.
        """
        preset: dict[str, Any] = {"resampling": "ordered", "gradient": "score", "noise": "lattice"}
        return cls(particles=particles, seed=seed, **preset | overrides)

    @property
    def vector(self) -> npt.NDArray[np.float64]:
        """The 16 entries of ``pf``."""
        pf = np.zeros(_LENGTH)
        for entry, (name, value) in enumerate(self._items()):
            if value is None:
                continue
            if name in CHOICES:
                pf[entry] = CHOICES[name].index(value) + 1
            else:
                pf[entry] = _ZERO if name in _FRACTIONS and value == 0 else value
        return pf

    @classmethod
    def from_vector(cls, pf: Sequence[float] | npt.NDArray[Any]) -> Settings:
        """The settings that ``pf`` encodes. A short vector is padded with zeros."""
        entries = np.asarray(pf, dtype=float)
        if entries.ndim != 1:
            raise ValueError(f"pf must be a vector, but has shape {entries.shape}.")
        names = [field.name for field in dataclasses.fields(cls)]
        given: dict[str, Any] = dict.fromkeys(_REQUIRED, 0)
        for entry, value in enumerate(entries.tolist(), start=1):
            if value == 0:
                continue
            if entry > len(names):
                raise ValueError(f"pf[{entry}] is {value}, but this version knows no such setting.")
            name = names[entry - 1]
            if name in CHOICES:
                code = _whole(f"pf[{entry}] ({name})", value, 1, len(CHOICES[name]))
                given[name] = CHOICES[name][code - 1]
            else:
                given[name] = 0.0 if name in _FRACTIONS and value == _ZERO else value
        return cls(**given)

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self._items() if value is not None)
        return f"Settings({', '.join(given)})"

    def _items(self) -> list[tuple[str, Any]]:
        return [(field.name, getattr(self, field.name)) for field in dataclasses.fields(self)]


def linearises(pf: object) -> bool:
    """Tell whether prepared data's ``pf``, which may be invalid, names one of `LINEARISING`."""
    codes = [CHOICES["proposal"].index(name) + 1 for name in LINEARISING]
    return isinstance(pf, list) and len(pf) > 2 and pf[2] in codes


def _checked(name: str, value: Any) -> str | float:
    if name in CHOICES:
        if value not in CHOICES[name]:
            choices = ", ".join(map(repr, CHOICES[name]))
            raise ValueError(f"{name} is {value!r}, but must be one of {choices}.")
        return str(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}, but must be a number.")
    if name in _WHOLE:
        return _whole(name, value, *_WHOLE[name])
    number = float(value)
    if name in _FRACTIONS and not 0 <= number <= 1:
        raise ValueError(f"{name} is {value}, but must be from 0 to 1.")
    if name not in _FRACTIONS and not 0 < number < math.inf:
        raise ValueError(f"{name} is {value}, but must be positive and finite.")
    return number


def _whole(name: str, value: Any, low: int, high: int) -> int:
    if not (low <= value <= high and value == int(value)):
        raise ValueError(f"{name} is {value}, but must be a whole number from {low} to {high}.")
    return int(value)
