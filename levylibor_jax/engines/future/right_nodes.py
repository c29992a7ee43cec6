"""The nodes of a right's regression, a block at a time. So one program serves all rights, and each pays for its own."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from levylibor_jax.claims.underlying import Bonds
from levylibor_jax.engines.exercise.problem import ExerciseProblem, Nodes
from levylibor_jax.engines.exercise.regressors import NodeValues, node_values_of
from levylibor_jax.engines.exercise.rule import Rule, advantage_of, fitted_values
from levylibor_jax.engines.exercise.shared_paths import within_reach
from levylibor_jax.engines.future.paths import FuturePaths
from levylibor_jax.engines.simulation.scheme import Scheme
from levylibor_jax.support.arrays import AnyArray, Tree, altered, filled_up, rows_of, safe_divide
from levylibor_jax.support.closures import Closure

BLOCK = 8
_BY_NODE = ("step", "time", "date", "exercisable", "hedged", "due", "remaining", "holdings", "exchange", "opposition")
# Of the kernel round an exercise boundary, as a share of the mean margin on the nearer side of it.
_KERNEL_WIDTH = 0.4


class RightNodes(eqx.Module):
    nodes: Nodes  # its holdings are by node. One more follows the last block
    blocks: Int[AnyArray, ""]  # the later ones only fill up
    regressors: Closure | None
    rule: Rule | None = None
    widths: Float[AnyArray, "node party"] | None = None  # of the kernels, which Greeks alone need


class Regressed(eqx.Module):
    option: Float[Array, "node path"]  # the value of holding on, over that of never exercising
    gains: Float[Array, "node path"]  # of the hedge, until the next node
    units: Float[Array, "node path"]
    # What each party gains by exercise, per unit. It is -inf where that is barred.
    margins: Float[Array, "node party path"]


def _map_by_node(function: Callable[[Any], Any], nodes: Nodes) -> Nodes:
    return altered(nodes, **{name: function(getattr(nodes, name)) for name in _BY_NODE})


def right_nodes_of(problem: ExerciseProblem, live: int, reach: int) -> RightNodes:
    """From a batch of one, whose first `live` nodes count."""
    nodes = rows_of(jax.device_get(problem.nodes), 0)
    holdings = nodes.holdings[nodes.step + 1]
    dates = problem.scheme.model.rate_count + 1
    bonds = Bonds(holdings[..., :dates], holdings[..., dates:])
    nodes = altered(nodes, holdings=within_reach(bonds, reach))
    size = -(-nodes.step.size // BLOCK) * BLOCK + 1
    return RightNodes(
        _map_by_node(lambda own: filled_up(own, size), nodes), np.asarray(-(-live // BLOCK)), problem.regressors
    )


def _rows_from(tree: Tree, first: Array, count: int) -> Tree:
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, count), tree)


def block_values(scheme: Scheme, right: RightNodes, paths: FuturePaths, block: Array) -> NodeValues:
    """With the node that follows the block, up to which its last hedge is held."""
    nodes = _map_by_node(lambda own: _rows_from(own, block * BLOCK, BLOCK + 1), right.nodes)
    portfolios = jax.lax.map(lambda own: own[0] @ paths.run.observed[own[1]], (nodes.holdings, nodes.step))
    seen = node_values_of(ExerciseProblem(scheme, nodes, right.regressors), paths.run, nodes, portfolios)
    return rows_of(seen._replace(lapse=None), slice(BLOCK))._replace(lapse=seen.lapse)  # type: ignore[arg-type]


def allowed_in(right: RightNodes, block: Array) -> Bool[Array, "node *party"]:
    return _rows_from(right.nodes.allowed, block * BLOCK, BLOCK)


def _regressed(right: RightNodes, rule: Rule, seen: NodeValues, block: Array) -> Regressed:
    with_flows = right.nodes.switching is not None
    fitted = fitted_values(rule, seen)
    advantage = advantage_of(seen, fitted.holding, with_flows)
    gains = jnp.stack([advantage] if seen.rebates is None else [advantage, -advantage - seen.rebates], 1)
    units = jnp.abs(seen.units)
    margins = jnp.where(allowed_in(right, block).reshape(BLOCK, -1, 1), safe_divide(gains, units[:, None]), -jnp.inf)
    return Regressed(fitted.holding - fitted.lapsing if with_flows else fitted.holding, fitted.gains, units, margins)


def kernel_widths(right: RightNodes, rule: Rule, pilot: NodeValues, block: Array) -> Float[Array, "node party"]:
    found = _regressed(right, rule, pilot, block)
    margins = jnp.nan_to_num(found.margins, neginf=0.0)
    sides = jnp.stack([margins > 0, margins < 0]) * found.units[:, None]
    return _KERNEL_WIDTH * jnp.min(safe_divide(jnp.sum(sides * jnp.abs(margins), -1), jnp.sum(sides, -1)), 0)


def regressed_right(scheme: Scheme, right: RightNodes, paths: FuturePaths) -> Regressed:
    def add_block(block: Array, so_far: Regressed) -> Regressed:
        assert right.rule is not None
        rule = _rows_from(right.rule, block * BLOCK, BLOCK)
        own = _regressed(right, rule, block_values(scheme, right, paths, block), block)
        return jax.tree.map(lambda x, y: jax.lax.dynamic_update_slice_in_dim(x, y, block * BLOCK, 0), so_far, own)

    zeros = jnp.zeros((right.nodes.step.size, paths.bank.shape[1]))
    parties = 1 if right.nodes.opposition is None else 2
    return jax.lax.fori_loop(
        0, right.blocks, add_block, Regressed(zeros, zeros, zeros, jnp.stack([zeros] * parties, 1))
    )
