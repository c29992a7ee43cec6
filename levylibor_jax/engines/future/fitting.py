"""The regressions of a netting set, on paths of their own."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.engines.exercise.pilot import halved, side_by_side
from levylibor_jax.engines.exercise.regressors import NodeValues
from levylibor_jax.engines.exercise.rule import Rule, fit_nodes, fit_rule
from levylibor_jax.engines.future.layout import PathSet
from levylibor_jax.engines.future.paths import Chunking, FuturePaths, drawn_future
from levylibor_jax.engines.future.right_nodes import BLOCK, RightNodes, allowed_in, block_values, kernel_widths
from levylibor_jax.engines.future.strips import Strip, strip_node_values
from levylibor_jax.engines.simulation.scheme import Scheme
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.support.arrays import altered, filled_up
from levylibor_jax.support.compiler_options import QUICK, WIDE
from levylibor_jax.support.limits import MAX_PILOT_NODES, check_size
from levylibor_jax.support.programs import program
from levylibor_jax.support.progress import Progress, part_of
from levylibor_jax.support.threads import on_threads

_PILOT_PATHS = (2048, 16_384)  # within these, a quarter as many as give the exposure
# Nodes times paths that are held at a time, at about 100 bytes each.
_PILOT_NODES = 2**22

Regression = Strip | RightNodes


class _Wanted(NamedTuple):
    hedges: bool
    widths: bool


@program(effort=QUICK + WIDE, small=None)
def _strip_values(scheme: Scheme, strip: Strip, paths: FuturePaths) -> NodeValues:
    return halved(strip_node_values(scheme, strip, paths))


@program(effort=QUICK + WIDE, small=None)
def _block_values(scheme: Scheme, right: RightNodes, paths: FuturePaths, block: Array) -> NodeValues:
    return halved(block_values(scheme, right, paths, block))


@program(effort=WIDE, small=None)
def _fit_strip(pilot: NodeValues) -> Rule:
    return fit_rule(pilot, jnp.zeros(len(pilot.units), bool), jnp.ones(()), with_flows=True)[0]


@program(effort=WIDE, small=None)
def _fit_block(right: RightNodes, block: Array, pilot: NodeValues, to_come: Array) -> tuple[Array, Rule]:
    nodes = right.nodes
    return fit_nodes(to_come, pilot, allowed_in(right, block), nodes.sign, with_flows=nodes.switching is not None)


@program(effort=QUICK, small=None)
def _block_widths(right: RightNodes, block: Array, pilot: NodeValues, rule: Rule) -> Array:
    return kernel_widths(right, rule, jax.tree.map(lambda x: x.astype(float), pilot), block)


def _pilot_values(scheme: Scheme, own: Regression, blocks: int, paths: FuturePaths) -> list[NodeValues]:
    if isinstance(own, Strip):
        return [_strip_values(scheme, own, paths)]
    return [_block_values(scheme, own, paths, np.asarray(block)) for block in range(blocks)]


def _fit_right(right: RightNodes, pilots: list[NodeValues], with_widths: bool) -> tuple[Rule, Array | None]:
    to_come = np.stack([pilots[-1].lapse] * 2, dtype=float)
    found = []
    for block in np.arange(len(pilots))[::-1]:
        to_come, rule = _fit_block(right, block, pilots[block], to_come)
        found.append((rule, _block_widths(right, block, pilots[block], rule) if with_widths else None))
    return filled_up(jax.tree.map(lambda *leaves: np.concatenate(leaves), *found[::-1]), right.nodes.step.size)


def _fit(own: Regression, pilots: list[NodeValues], wanted: _Wanted) -> dict:
    """The fields that it gains."""
    rule, widths = (_fit_strip(*pilots), None) if isinstance(own, Strip) else _fit_right(own, pilots, wanted.widths)
    rule = rule if wanted.hedges else rule._replace(hedge=0 * rule.hedge)
    return {"rule": rule} if widths is None else {"rule": rule, "widths": widths}


def _node_count(own: Regression) -> int:
    return own.nodes.size if isinstance(own, Strip) else BLOCK * int(own.blocks)


def _batches(items: list[Regression], paths: int) -> list[list[Regression]]:
    """As many at a time as there is room for."""
    batches: list[list[Regression]] = []
    held = _PILOT_NODES
    for own in items:
        nodes = paths * _node_count(own)
        check_size("times x pilot paths", nodes, MAX_PILOT_NODES, "fit on fewer paths")
        if held + nodes > _PILOT_NODES:
            batches.append([])
            held = 0
        batches[-1].append(own)
        held += nodes
    return batches


def _fitted(
    found: PathSet,
    batch: list[Regression],
    key: Array,
    chunks: range,
    chunking: Chunking,
    wanted: _Wanted,
    progress: Progress,
) -> Iterator[Regression]:
    blocks = [_node_count(own) // BLOCK for own in batch]

    def of_chunk(chunk: int) -> list[list[NodeValues]]:
        drawn = drawn_future(found.scheme, key, chunk, chunking)
        return [_pilot_values(found.reader, own, count, drawn) for own, count in zip(batch, blocks, strict=True)]

    pilots = side_by_side(on_threads(of_chunk, chunks, progress), len(chunks))
    fits = on_threads(lambda place: _fit(batch[place], pilots[place], wanted), range(len(batch)))
    return (altered(own, **fields) for own, fields in zip(batch, list(fits), strict=True))


def with_regressions(
    found: PathSet, chunking: Chunking, method: MonteCarlo, for_greeks: bool, progress: Progress
) -> PathSet:
    """The same paths are drawn again for each batch of regressions."""
    items: list[Regression] = [*found.strips]
    for right in found.rights:
        items += [*right.outcomes.strips, right.regression]
    paths = method.rule.paths or int(np.clip(method.paths // 4, *_PILOT_PATHS))
    key = jax.random.fold_in(key_of(method), 1)
    chunks = range(-(-paths // chunking.size))
    wanted = _Wanted(method.martingale_controls, for_greeks)
    batches = _batches(items, paths)
    fitted = (
        own
        for number, batch in enumerate(batches)
        for own in _fitted(found, batch, key, chunks, chunking, wanted, part_of(progress, number, len(batches)))
    )
    strips = [next(fitted) for _ in found.strips]
    rights = []
    for right in found.rights:
        outcomes = altered(right.outcomes, strips=tuple(next(fitted) for _ in right.outcomes.strips))
        rights.append(altered(right, outcomes=outcomes, regression=next(fitted)))
    return jax.device_put(altered(found, strips=strips, rights=rights))
