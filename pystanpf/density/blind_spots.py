"""`blind_spots`: the parameters in which the filter's gradient cannot be relied on."""

import functools

from pystanpf.compiler import mir
from pystanpf.compiler.blind import blind_parameters
from pystanpf.program.built import Built, translation_of


def blind_spots(model: Built, gradient: str = "score") -> list[str]:
    """Name the variables of the ``parameters`` block that act on the likelihood through a jump.

    A jump is ``round``, ``floor``, ``to_int`` or the like, or a comparison with a draw, the state
    or the time. The gradient misses whatever a parameter does by that path.

    Args:
        model: From `compile_model` or `load_model`.
        gradient: The rule in use. What ``"score"`` misses, every rule does. The others also miss
            a parameter that moves a draw, if that draw then meets a jump.
    """
    return list(_blind_spots(model, gradient == "score"))


@functools.lru_cache(maxsize=16)
def _blind_spots(model: Built, holds_draws: bool) -> tuple[str, ...]:
    return tuple(blind_parameters(mir.parse(translation_of(model).mir), holds_draws=holds_draws))
