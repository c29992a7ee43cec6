"""Regressions are fitted on paths of their own, so that what they give on the others is unbiased."""

import abc
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.engines.paths.evolver import Evolver
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme
from levylibor_jax.runtime.blocks import for_each
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.paths import PathRange, Saved, over_paths
from levylibor_jax.runtime.progress import Progress, part_of
from levylibor_jax.runtime.values import without_derivatives
from levylibor_jax.runtime.workspace import Chunk
from levylibor_jax.support.arrays import Tree
from levylibor_jax.support.limits import MAX_PILOT_NODES, check_size

# Nodes times paths that are held at a time, at about 100 bytes each. The pilot is drawn again for each such batch.
_NODES_AT_ONCE = 2**22
_STREAM = 1


class Regression(eqx.Module):
    """The value of holding a trade, at each of its nodes, as a function of what is known there."""

    @property
    @abc.abstractmethod
    def node_count(self) -> int: ...

    @abc.abstractmethod
    def pilot_values(self, reader: Scheme, run: Evolution) -> Any:
        """What the fit needs of a chunk of paths, as arrays with a last axis over them."""

    @abc.abstractmethod
    def fitted(self, values: Any) -> Self:
        """The same regression, with its rule."""


Fittable = TypeVar("Fittable", bound=Regression)


def in_single_precision(values: Tree) -> Tree:
    """A pilot's values are held in memory, and half their digits are enough."""
    return jax.tree.map(lambda x: x.astype(jnp.float32), values)


def _batches(regressions: Sequence[Fittable], paths: int) -> list[list[Fittable]]:
    batches: list[list[Fittable]] = []
    held = _NODES_AT_ONCE
    for regression in regressions:
        nodes = paths * regression.node_count
        check_size("dates times pilot paths", nodes, MAX_PILOT_NODES, "fit on fewer paths")
        if held + nodes > _NODES_AT_ONCE:
            batches.append([])
            held = 0
        batches[-1].append(regression)
        held += nodes
    return batches


def _pilot_values(shared: tuple[Evolver, list[Regression]], draws: Draws) -> Saved:
    evolver, regressions = shared
    reader = evolver.reader
    run = evolver.paths(draws)
    return Saved(by_path=for_each(lambda regression: regression.pilot_values(reader, run), regressions))


def fitted_on_pilot(
    evolver: Evolver, regressions: Sequence[Fittable], key: Array, paths: int, chunk: Chunk, progress: Progress
) -> list[Fittable]:
    """Each regression with its rule, which has no derivative."""
    fitted: list[Fittable] = []
    batches = _batches(without_derivatives(list(regressions)), paths)
    pilot = PathRange(key, _STREAM, paths, chunk)
    for number, batch in enumerate(batches):
        report = part_of(progress, number, len(batches))
        values = over_paths(_pilot_values, (without_derivatives(evolver), batch), pilot, progress=report).by_path
        fitted += for_each(lambda pair: pair[0].fitted(pair[1]), list(zip(batch, values, strict=True)), threaded=True)
    return fitted
