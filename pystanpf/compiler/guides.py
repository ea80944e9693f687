"""The optimal, extended Kalman and unscented proposals, derived from the user's own functions.

A Gaussian transition is x = m + B e with e standard normal, where m and B may depend on the
previous state in any way. A guide replaces the observation by a linear one, r = A e + noise,
whitened; finds the posterior of e, which has precision I + A'A; and draws e from that. Working with
e rather than x needs no inverse of B B', so a component with no noise is no obstacle.

The weight still uses the model's own observation density, so a poor guide costs only variance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .context import Context
from .errors import Unsupported
from .ir.analysis import AFFINE, NONLINEAR, Levels, controls, enclosing, find_degree, needed
from .ir.copy import Copier, Hook
from .ir.graph import Graph, Node
from .ir.tangent import TangentCopier
from .library.algebra import cholesky, matrix_product, solve_triangular
from .library.containers import transpose
from .library.densities import multi_normal_cholesky
from .stages import Stages, put_density
from .values import Tensor, Value, Variable, build, each_index


@dataclass(frozen=True)
class _Traced:
    """A user's function, ready to be copied with other inputs. ``outputs`` are its statements."""

    graph: Graph
    outputs: list[Node]
    count: Node  # Of its draws, or of its Gaussian terms.
    valid: Node
    degree: Levels

    def copy(self, ctx: Context, hooks: dict[str, Hook], *roots: Node) -> Copier:
        copier = Copier(ctx.g, needed(self.graph, roots), hooks)
        copier.run(self.graph.root.nodes)
        return copier

    def store(
        self, into: Variable, value: Callable[[Node], Node], *column: Node
    ) -> dict[str, Hook]:
        """A hook that sets ``into[k, column]`` from each output, whose first operand is k."""

        def hook(node: Node, k: Node, *_: Node) -> None:
            into.set(value(node), k, *column)

        return {self.outputs[0].op: hook}

    def slopes(
        self, ctx: Context, hooks: dict[str, Hook], seed: Hook, into: Variable, column: Node
    ) -> None:
        hooks = hooks | self.store(into, lambda node: copier.tangent(node.args[1]), column)
        copier = TangentCopier(ctx.g, needed(self.graph, self.outputs), hooks, self.degree, seed)
        copier.run(self.graph.root.nodes)

    def values(self, ctx: Context, hooks: dict[str, Hook], size: Node, operand: int = 1) -> Tensor:
        out = self.storage(ctx, size)
        hooks = hooks | self.store(out, lambda node: copier[node.args[operand]])
        copier = Copier(ctx.g, needed(self.graph, self.outputs), hooks)
        copier.run(self.graph.root.nodes)
        return out.read()

    def storage(self, ctx: Context, *shape: Node) -> Variable:
        """Outputs made inside a branch or a loop can only be stored in memory."""
        nested = any(node.block.owner is not None for node in self.outputs)
        return Variable(ctx, shape, in_memory=nested)


def _outputs(g: Graph, op: str) -> list[Node]:
    return [node for node in g.root.walk() if node.op == op]


def _steered(nodes: list[Node], degree: Levels) -> bool:
    return any(degree[c] for node in nodes for owner in enclosing(node) for c in controls(owner))


def gaussian_transition(stages: Stages, key: str) -> _Traced:
    def finish(ctx: Context, drawn: Value) -> _Traced:
        g, state = ctx.g, stages.checked_state(ctx, key, drawn)
        each_index(ctx, state.shape, lambda d: g.statement("put_state", d, state.at(d), True))
        outputs, noise = _outputs(g, "put_state"), _outputs(g, "noise")
        degree = find_degree(g, lambda node: AFFINE if node.op == "noise" else None)
        if not noise or any(node.attr != "normal" for node in noise):
            raise Unsupported(f"{key} must draw from normal distributions alone")
        if degree[ctx.valid.value] or any(degree[node.args[1]] > AFFINE for node in outputs):
            raise Unsupported(f"the state that {key} returns must be linear in its normal draws")
        by_particle = find_degree(
            g, lambda node: NONLINEAR if node.op in ("noise", "input") else None
        )
        if by_particle[ctx.slot.value]:
            raise Unsupported(f"{key} must make the same number of draws for every particle")
        return _Traced(g, outputs, ctx.slot.value, ctx.valid.value, degree)

    return stages.trace(key, finish)


def gaussian_observation(stages: Stages) -> _Traced:
    name = stages.interface.functions["observation"].name

    def finish(ctx: Context, result: Node) -> _Traced:
        g, terms = ctx.g, _outputs(ctx.g, "term")
        degree = find_degree(g, lambda node: AFFINE if node.op == "input" else None)
        in_terms = find_degree(
            g, lambda node: {"gaussian": AFFINE, "input": NONLINEAR}.get(node.op)
        )
        if not terms or in_terms[result] > AFFINE or _steered(terms, degree):
            raise Unsupported(
                f"{name} must be a sum of normal, lognormal or multi_normal densities"
            )
        if not any(degree[node.args[1]] for node in terms):
            raise Unsupported(f"the mean in {name} must depend on the state")
        return _Traced(g, terms, ctx.terms.value, ctx.valid.value, degree)

    return stages.trace("observation", finish)


def is_linear(observation: _Traced) -> bool:
    degree = observation.degree
    return all(degree[n.args[1]] <= AFFINE and not degree[n.args[2]] for n in observation.outputs)


def _mean_and_factor(ctx: Context, stages: Stages, transition: _Traced) -> tuple[Tensor, Tensor]:
    """m and B."""
    g, size = ctx.g, stages.state_size(ctx)
    mean = transition.storage(ctx, size)
    quiet: dict[str, Hook] = {"noise": lambda node, slot: g.node(0.0)}
    hooks = quiet | transition.store(mean, lambda node: copier[node.args[1]])
    roots = [*transition.outputs, *_outputs(transition.graph, "require")]
    copier = Copier(
        g, needed(transition.graph, [*roots, transition.count, transition.valid]), hooks
    )
    copier.run(transition.graph.root.nodes)
    ctx.check(copier[transition.valid])
    factor = transition.storage(ctx, size, ctx.shared(copier[transition.count]))

    def column(k: Node) -> None:
        transition.slopes(ctx, quiet, lambda node, slot: g.select(slot.eq(k), 1.0, 0.0), factor, k)

    ctx.each(0, factor.shape[1], column)
    return mean.read(), factor.read()


def _at(x: Callable[[Node], Node]) -> dict[str, Hook]:
    """Hooks that evaluate the observation at the state ``x``."""
    return {"input": lambda node, d: x(d)}


def _extended(
    ctx: Context,
    observation: _Traced,
    mean: Tensor,
    factor: Tensor,
    residual: Tensor,
    scale: Tensor,
) -> tuple[Tensor, Tensor]:
    """A and r, from the observation's Jacobian at m."""
    slope = observation.storage(ctx, *residual.shape, factor.shape[1])

    def column(k: Node) -> None:
        observation.slopes(ctx, _at(mean.at), lambda node, d: factor.at(d, k), slope, k)

    ctx.each(0, factor.shape[1], column)
    return (
        build(ctx, slope.shape, lambda j, k: -slope.get(j, k) * ctx.g.inv(scale.at(j))),
        build(ctx, residual.shape, lambda j: residual.at(j) * ctx.g.inv(scale.at(j))),
    )


def _unscented(
    ctx: Context,
    observation: _Traced,
    mean: Tensor,
    factor: Tensor,
    residual: Tensor,
    scale: Tensor,
) -> tuple[Tensor, Tensor]:
    """A and r, by regression on the points e = 0 and e = +-sqrt(max(K, 3)) along each axis.

    What the regression leaves unexplained adds to the observation's covariance.
    """
    g, terms, draws = ctx.g, residual.shape[0], factor.shape[1]
    square = g.real(g.select(draws > 3, draws, 3))
    reach, share = g.sqrt(square), g.inv(square)
    slope, middle = Variable(ctx, (terms, draws)), Variable(ctx, (terms, draws))

    def axis(k: Node) -> None:
        def side(sign: float) -> Tensor:
            point = build(ctx, mean.shape, lambda d: mean.at(d) + sign * reach * factor.at(d, k))
            return observation.values(ctx, _at(point.at), terms)

        up, down = side(1.0), side(-1.0)
        ctx.each(
            0, terms, lambda j: slope.set((down.at(j) - up.at(j)) * (0.5 * g.inv(reach)), j, k)
        )
        ctx.each(
            0, terms, lambda j: middle.set(0.5 * (down.at(j) + up.at(j)) - residual.at(j), j, k)
        )

    ctx.each(0, draws, axis)
    shift = build(ctx, [terms], lambda j: share * ctx.total(0, draws, lambda k: middle.get(j, k)))

    def covariance(i: Node, j: Node) -> Node:
        second = share * ctx.total(0, draws, lambda k: middle.get(i, k) * middle.get(j, k))
        return (
            second - shift.at(i) * shift.at(j) + g.select(i.eq(j), scale.at(i) * scale.at(i), 0.0)
        )

    root = cholesky(ctx, build(ctx, (terms, terms), covariance), checked=False)
    expected = build(ctx, [terms], lambda j: residual.at(j) + shift.at(j))
    return solve_triangular(ctx, root, slope.read()), solve_triangular(ctx, root, expected)


def guide(stages: Stages, transition: _Traced, observation: _Traced, *, unscented: bool) -> Graph:
    ctx = Context()
    g = ctx.g
    mean, factor = _mean_and_factor(ctx, stages, transition)
    draws = factor.shape[1]
    terms = ctx.shared(observation.copy(ctx, _at(mean.at), observation.count)[observation.count])
    residual, scale = (observation.values(ctx, _at(mean.at), terms, k) for k in (1, 2))
    linearise = _unscented if unscented else _extended
    slope, target = linearise(ctx, observation, mean, factor, residual, scale)

    def precision(i: Node, j: Node) -> Node:
        gain = ctx.total(0, terms, lambda k: slope.at(k, i) * slope.at(k, j))
        return gain + g.select(i.eq(j), 1.0, 0.0)

    root = cholesky(ctx, build(ctx, (draws, draws), precision), checked=False)
    pull = solve_triangular(ctx, root, matrix_product(ctx, transpose(ctx, slope), target))
    raw = build(ctx, [draws], lambda k: g.pure("noise", k, kind="real", attr="normal"))
    shifted = build(ctx, [draws], lambda k: pull.at(k) + raw.at(k))
    steered = solve_triangular(ctx, transpose(ctx, root), shifted, lower=False)

    def log_ratio(k: Node) -> Node:
        z, e = raw.at(k), steered.at(k)
        return 0.5 * (z * z - e * e) - g.log(root.at(k, k))

    # Where the observation cannot be linearised, the particle takes the bootstrap's step.
    log_weight = ctx.total(0, draws, log_ratio)
    works = g.finite(log_weight)
    noise = build(ctx, [draws], lambda k: g.select(works, steered.at(k), raw.at(k)))
    each_index(ctx, noise.shape, lambda k: g.statement("put_noise", k, noise.at(k)))
    step = matrix_product(ctx, factor, noise)
    state = build(ctx, mean.shape, lambda d: mean.at(d) + step.at(d))
    return stages.put_state(ctx, state, g.select(works, log_weight, 0.0))


def gaussian_density(stages: Stages, transition: _Traced) -> Graph:
    """The density of a Gaussian transition. Every particle dies if B B' is singular."""
    ctx = Context()
    mean, factor = _mean_and_factor(ctx, stages, transition)
    root = cholesky(ctx, matrix_product(ctx, factor, transpose(ctx, factor)))
    state = stages.as_vector(ctx, stages.cloud(ctx, "state"))
    return put_density(ctx, multi_normal_cholesky(ctx, state, mean, root))
