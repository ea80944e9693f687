"""`load_model`: the programs in ``stan/models``, by name."""

from pathlib import Path
from typing import Any

from pystanpf.model import Model, compile_model
from pystanpf.toolchain import get_include


def load_model(name: str, *, states: bool = False, **options: Any) -> Model:
    """Build a ready-made model, or load it from the cache.

    Args:
        name: ``"linear_gaussian"``, ``"lorenz63"``, ``"multivariate_linear_gaussian"``,
            ``"poisson_ar1"``, ``"random_walk"``, ``"ricker"``, ``"sir"``,
            ``"stochastic_volatility"``, ``"stochastic_volatility_t"`` or ``"structural"``.
        states: Whether each draw also holds a smoothed path ``x``, and the filter's
            ``filtered_mean``, ``filtered_sd``, ``ess`` and ``loglik_terms`` at every step.
            The data, parameters and posterior are the same either way.
        **options: Those of `compile_model`.

    Raises:
        ValueError: No model has that name. The message lists those that exist.
    """
    folder = Path(get_include(), "models")
    names = sorted(file.stem for file in folder.glob("*.stan"))
    if name not in names:
        raise ValueError(
            f"There is no ready-made model {name!r}. The names are {', '.join(names)}. "
            "For a Stan file of your own, use compile_model."
        )
    return compile_model((folder / "states" if states else folder) / f"{name}.stan", **options)
