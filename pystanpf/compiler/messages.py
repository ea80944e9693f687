"""``print`` and ``fatal_error``. Their parts are strings and values, which show as Stan's do."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from .context import Context
from .ir.graph import Node
from .values import Record, Tensor, is_small


def _spell(
    ctx: Context, part: str | Record, put: Callable[[str | Node], None], *, loops: bool
) -> None:
    """Without ``loops``, a container that would need one is left out."""
    if isinstance(part, str | Node):
        put(part)
    elif isinstance(part, tuple):
        for k, inner in enumerate(part):
            put("," if k else "(")
            _spell(ctx, inner, put, loops=loops)
        put(")")
    elif not loops and not is_small(part.shape):
        put("[...]")
    else:
        whole: Tensor = part

        def entry(k: Node) -> None:
            ctx.branch(k > 0, lambda: put(","))
            row = whole.view(whole.shape[1:], lambda *rest: whole.at(k, *rest))
            _spell(ctx, row if row.shape else row.at(), put, loops=loops)

        put("[")
        ctx.each(0, part.shape[0], entry, unroll=0 if loops else part.shape[0].value)
        put("]")


def _print(ctx: Context, parts: Sequence[str | Record]) -> None:
    def put(piece: str | Node) -> None:
        text, values = (piece, []) if isinstance(piece, str) else ("", [piece])
        ctx.g.statement("print", ctx.alive, *values, attr=text)

    for part in [*parts, "\n"]:
        _spell(ctx, part, put, loops=True)


def _fatal_error(ctx: Context, parts: Sequence[str | Record]) -> None:
    pieces: list[str | Node] = []
    for part in parts:
        _spell(ctx, part, pieces.append, loops=False)
    message = "".join(p.replace("{}", "{ }") if isinstance(p, str) else "{}" for p in pieces)
    ctx.g.statement("require", ctx.alive, *(p for p in pieces if isinstance(p, Node)), attr=message)


STATEMENTS = {"FnPrint": _print, "FnFatalError": _fatal_error}
