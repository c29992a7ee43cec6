"""Several runs of one chain of programs at once. The host passes `Lanes` along as it would an array."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from levylibor_jax.support.arrays import AnyArray


class Lanes(NamedTuple):
    """In the place of an array: one for each run, along a first axis."""

    stacked: AnyArray


def _is_lanes(node: Any) -> bool:
    return isinstance(node, Lanes)


def across_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """If any argument holds `Lanes`, the function is mapped over them, and its results are `Lanes` too."""

    @functools.wraps(function)
    def mapped(*arguments: Any, **keywords: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, keywords), _is_lanes)
        by_lane = {place: leaf.stacked for place, leaf in enumerate(leaves) if _is_lanes(leaf)}
        if not by_lane:
            return function(*arguments, **keywords)

        def in_one_lane(lane: dict[int, AnyArray]) -> Any:
            arguments, keywords = jax.tree.unflatten(structure, (lane.get(*each) for each in enumerate(leaves)))
            return function(*arguments, **keywords)

        return jax.tree.map(Lanes, jax.vmap(in_one_lane)(by_lane))

    return mapped


def out_of_lanes(tree: Any) -> Any:
    """The same pytree, whose arrays now have a first axis over the lanes."""
    return jax.tree.map(lambda lanes: lanes.stacked, tree, is_leaf=_is_lanes)
