"""The regressions of a netting set, on paths of their own."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.engines.exercise.pilot import halved, side_by_side
from levylibor_jax.engines.exercise.regressors import NodeValues
from levylibor_jax.engines.exercise.rule import Rule, fit_rule
from levylibor_jax.engines.future.layout import PathSet
from levylibor_jax.engines.future.paths import Chunking, FuturePaths, drawn_future
from levylibor_jax.engines.future.rights import PathRight, kernel_widths, right_node_values
from levylibor_jax.engines.future.strips import Strip, strip_node_values
from levylibor_jax.engines.simulation.scheme import Scheme
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.support.arrays import altered
from levylibor_jax.support.compiler_options import WIDE
from levylibor_jax.support.limits import MAX_PILOT_NODES, check_size
from levylibor_jax.support.programs import program
from levylibor_jax.support.progress import Progress, part_of
from levylibor_jax.support.threads import on_threads

_PILOT_PATHS = (2048, 8192)
# Nodes times paths that are held at a time, at about 100 bytes each.
_PILOT_NODES = 2**22
_WIDTH_PATHS = 2048

Regressed = Strip | PathRight


@program(effort=WIDE, small=None)
def _pilot_values(scheme: Scheme, own: Regressed, paths: FuturePaths) -> NodeValues:
    return halved(
        strip_node_values(scheme, own, paths) if isinstance(own, Strip) else right_node_values(scheme, own, paths)
    )


@program(effort=WIDE, small=None)
def _fit_strip(pilot: NodeValues) -> Rule:
    return fit_rule(pilot, jnp.zeros(len(pilot.units), bool), jnp.ones(()), with_flows=True)[0]


@program(effort=WIDE, small=None)
def _fit_right(right: PathRight, pilot: NodeValues) -> tuple[Rule, Array]:
    nodes = right.nodes
    rule, _ = fit_rule(pilot, nodes.allowed[0], nodes.sign[0], with_flows=nodes.switching is not None)
    return rule, kernel_widths(right, rule, jax.tree.map(lambda x: x[..., :_WIDTH_PATHS].astype(float), pilot))


def _fit(own: Regressed, pilot: NodeValues, with_hedge: bool) -> dict:
    """The fields that it gains."""
    rule, widths = (_fit_strip(pilot), None) if isinstance(own, Strip) else _fit_right(own, pilot)
    rule = rule if with_hedge else rule._replace(hedge=0 * rule.hedge)
    return {"rule": rule} if widths is None else {"rule": rule, "widths": widths}


def _node_count(own: Regressed) -> int:
    return own.nodes.size if isinstance(own, Strip) else own.nodes.step.size


def _fitted(
    found: PathSet, items: list[Regressed], chunking: Chunking, method: MonteCarlo, progress: Progress
) -> Iterator[Regressed]:
    """A few at a time, and the paths are drawn again for each few."""
    paths = method.rule.paths or min(max(method.paths, _PILOT_PATHS[0]), _PILOT_PATHS[1])
    nodes = paths * max(map(_node_count, items), default=1)
    check_size("times x pilot paths", nodes, MAX_PILOT_NODES, "fit on fewer paths")
    key = jax.random.fold_in(key_of(method), 1)
    chunks = range(-(-paths // chunking.size))
    size = max(1, _PILOT_NODES // nodes)

    def fit_batch(batch: list[Regressed], progress: Progress) -> list[Regressed]:
        def of_chunk(chunk: int) -> list[NodeValues]:
            drawn = drawn_future(found.scheme, key, chunk, chunking)
            return [_pilot_values(found.reader, own, drawn) for own in batch]

        pilots = side_by_side(on_threads(of_chunk, chunks, progress), len(chunks))
        fits = on_threads(lambda i: _fit(batch[i], pilots[i], method.martingale_controls), range(len(batch)))
        return [altered(own, **fields) for own, fields in zip(batch, fits, strict=True)]

    for number, first in enumerate(firsts := range(0, len(items), size)):
        yield from fit_batch(items[first : first + size], part_of(progress, number, len(firsts)))


def with_regressions(found: PathSet, chunking: Chunking, method: MonteCarlo, progress: Progress) -> PathSet:
    items: list[Regressed] = [*found.strips]
    for right in found.rights:
        items += [*right.outcomes.strips, right]
    fitted = iter(list(_fitted(found, items, chunking, method, progress)))
    strips = [next(fitted) for _ in found.strips]
    rights = []
    for right in found.rights:
        outcomes = altered(right.outcomes, strips=tuple(next(fitted) for _ in right.outcomes.strips))
        rights.append(altered(next(fitted), outcomes=outcomes))
    return jax.device_put(altered(found, strips=strips, rights=rights))
