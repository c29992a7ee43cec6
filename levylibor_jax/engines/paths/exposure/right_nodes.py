"""The nodes of a right's regression, a block at a time. So one program serves all rights, and each pays for its own."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from levylibor_jax.engines.paths.exercise.nodes import Nodes
from levylibor_jax.engines.paths.exercise.problem import ExerciseProblem
from levylibor_jax.engines.paths.exercise.regressors import NodeValues, node_values_of
from levylibor_jax.engines.paths.exercise.rule import Rule, advantage_of, fit_nodes, fitted_values
from levylibor_jax.engines.paths.pilot import Regression, in_single_precision
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.runtime.closures import Closure
from levylibor_jax.runtime.compiler_options import QUICK, WIDE
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import rows_of, to_device, to_host
from levylibor_jax.support.arrays import AnyArray, Tree, altered, filled_up, safe_divide

BLOCK = 8
_BY_NODE = (
    "step",
    "time",
    "date",
    "exercisable",
    "controlled",
    "due",
    "remaining",
    "holdings",
    "exchange",
    "opposition",
)
# Of the kernel round an exercise boundary, as a share of the mean margin on the nearer side of it.
_KERNEL_WIDTH = 0.4


class RightNodes(eqx.Module):
    nodes: Nodes  # one more follows the last block
    blocks: Int[AnyArray, ""]  # the later ones only fill up
    regressors: Closure | None
    rule: Rule | None = None
    widths: Float[AnyArray, "node party"] | None = None  # of the kernels, which Greeks alone need


class Regressed(eqx.Module):
    option: Float[Array, "node path"]  # the value of holding on, over that of never exercising
    increments: Float[Array, "node path"]  # of the control, until the next node
    units: Float[Array, "node path"]
    # What each party gains by exercise, per unit. It is -inf where that is barred.
    margins: Float[Array, "node party path"]


def _map_by_node(function: Callable[[Any], Any], nodes: Nodes) -> Nodes:
    return altered(nodes, **{name: function(getattr(nodes, name)) for name in _BY_NODE})


class RightRegression(Regression):
    """It is fitted a block at a time, from the last."""

    right: RightNodes
    blocks: int = eqx.field(static=True)
    with_widths: bool = eqx.field(static=True)

    @classmethod
    def of(cls, problem: ExerciseProblem, live: int, size: int, with_widths: bool) -> "RightRegression":
        """The problem's first `live` nodes count, and they are filled up to at least `size`."""
        size = -(-max(size, problem.node_count) // BLOCK) * BLOCK + 1
        nodes = _map_by_node(lambda by_node: filled_up(by_node, size), to_host(problem.nodes))
        blocks = -(-live // BLOCK)
        return cls(to_device(RightNodes(nodes, np.asarray(blocks), problem.regressors)), blocks, with_widths)

    @property
    def node_count(self) -> int:
        return BLOCK * self.blocks

    def pilot_values(self, reader: Scheme, run: Evolution) -> list[NodeValues]:
        return [_pilot_values(reader, self.right, run, block) for block in np.arange(self.blocks)]

    def fitted(self, values: list[NodeValues]) -> "RightRegression":
        to_come = np.stack([values[-1].lapse] * 2, dtype=float)
        found = []
        for block in np.arange(self.blocks)[::-1]:
            to_come, rule = _fit_block(self.right, block, values[block], to_come)
            found.append((rule, _kernel_widths(self.right, block, values[block], rule) if self.with_widths else None))
        by_node = jax.tree.map(lambda *leaves: np.concatenate(leaves), *to_host(found[::-1]))
        rule, widths = filled_up(by_node, self.right.nodes.step.size)
        return altered(self, right=altered(self.right, rule=rule, widths=widths))


def _rows_from(tree: Tree, first: Array, count: int) -> Tree:
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, count), tree)


def block_values(scheme: Scheme, right: RightNodes, paths: Evolution, block: Array) -> NodeValues:
    """With the node that follows the block, up to which its last control is held."""
    nodes = _map_by_node(lambda by_node: _rows_from(by_node, block * BLOCK, BLOCK + 1), right.nodes)
    seen = node_values_of(scheme, nodes, right.regressors, paths)
    return rows_of(seen._replace(lapse=None), slice(BLOCK))._replace(lapse=seen.lapse)  # type: ignore[arg-type]


def allowed_in(right: RightNodes, block: Array) -> Bool[Array, "node *party"]:
    return _rows_from(right.nodes.allowed, block * BLOCK, BLOCK)


def _regressed(right: RightNodes, rule: Rule, seen: NodeValues, block: Array) -> Regressed:
    with_flows = right.nodes.switching is not None
    fitted = fitted_values(rule, seen)
    advantage = advantage_of(seen, fitted.continuation, with_flows)
    by_party = jnp.stack([advantage] if seen.rebates is None else [advantage, -advantage - seen.rebates], 1)
    units = jnp.abs(seen.units)
    margins = jnp.where(allowed_in(right, block).reshape(BLOCK, -1, 1), safe_divide(by_party, units[:, None]), -jnp.inf)
    return Regressed(
        fitted.continuation - fitted.lapse_value if with_flows else fitted.continuation,
        fitted.increments,
        units,
        margins,
    )


@program(effort=QUICK + WIDE, small=None)
def _pilot_values(scheme: Scheme, right: RightNodes, paths: Evolution, block: Array) -> NodeValues:
    return in_single_precision(block_values(scheme, right, paths, block))


@program(effort=WIDE, small=None)
def _fit_block(right: RightNodes, block: Array, pilot: NodeValues, to_come: Array) -> tuple[Array, Rule]:
    nodes = right.nodes
    return fit_nodes(to_come, pilot, allowed_in(right, block), nodes.sign, with_flows=nodes.switching is not None)


@program(effort=QUICK, small=None)
def _kernel_widths(right: RightNodes, block: Array, pilot: NodeValues, rule: Rule) -> Float[Array, "node party"]:
    found = _regressed(right, rule, jax.tree.map(lambda x: x.astype(float), pilot), block)
    margins = jnp.nan_to_num(found.margins, neginf=0.0)
    sides = jnp.stack([margins > 0, margins < 0]) * found.units[:, None]
    return _KERNEL_WIDTH * jnp.min(safe_divide(jnp.sum(sides * jnp.abs(margins), -1), jnp.sum(sides, -1)), 0)


def regressed_right(scheme: Scheme, right: RightNodes, paths: Evolution) -> Regressed:
    def add_block(block: Array, so_far: Regressed) -> Regressed:
        assert right.rule is not None
        rule = _rows_from(right.rule, block * BLOCK, BLOCK)
        regressed = _regressed(right, rule, block_values(scheme, right, paths, block), block)
        return jax.tree.map(lambda x, y: jax.lax.dynamic_update_slice_in_dim(x, y, block * BLOCK, 0), so_far, regressed)

    zeros = jnp.zeros((right.nodes.step.size, paths.phases.size))
    parties = 1 if right.nodes.opposition is None else 2
    return jax.lax.fori_loop(
        0, right.blocks, add_block, Regressed(zeros, zeros, zeros, jnp.stack([zeros] * parties, 1))
    )
