"""Loops inside one program: over many rows in bounded memory, and over several devices."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from levylibor_jax.runtime.workspace import workspace
from levylibor_jax.support.errors import InputError

Devices = Sequence[Any] | None


def _pad_axis(x: Array, axis: int, size: int) -> Array:
    widths = [(0, 0)] * x.ndim
    widths[axis] = (0, size - x.shape[axis])
    return jnp.pad(x, widths, mode="edge")


def map_in_batches(function: Callable[[Any], Any], inputs: Any, batch: int, needed: Array | None = None) -> Any:
    """`jax.vmap` inside a program, at most `batch` rows at a time on one core. The function is traced once.

    A batch with no row that is `needed` is skipped, and gives zeros, so padding costs no time.
    """
    return map_of_blocks(jax.vmap(function), inputs, batch, needed)


def map_of_blocks(function: Callable[[Any], Any], inputs: Any, batch: int, needed: Array | None = None) -> Any:
    """The same for a function that takes many rows itself."""
    batch *= workspace().width
    if len(jax.tree.leaves(inputs)[0]) <= batch:
        return function(inputs)
    return _loop_over_blocks(function, inputs, batch, needed)


def loop_in_batches(function: Callable[[Any], Any], inputs: Any, batch: int, needed: Array | None = None) -> Any:
    """`map_in_batches` always as a loop, so that the program's size does not depend on the count."""
    return _loop_over_blocks(jax.vmap(function), inputs, batch * workspace().width, needed)


def _loop_over_blocks(function: Callable[[Any], Any], inputs: Any, batch: int, needed: Array | None) -> Any:
    count = len(jax.tree.leaves(inputs)[0])
    rounds = math.ceil(count / batch)
    batch = math.ceil(count / rounds)
    whole = jax.jit(function)

    def on_batch(rows: Array) -> Any:
        given = jax.tree.map(lambda x: jnp.asarray(x)[rows], inputs)
        if needed is None:
            return whole(given)
        shapes = whole.eval_shape(given)
        blank = lambda _: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)  # noqa: E731
        return jax.lax.cond(jnp.any(jnp.asarray(needed)[rows]), whole, blank, given)

    # A gradient computes each batch again. Keeping the results spares it a third time where batches nest.
    keep_results = jax.checkpoint_policies.save_only_these_names("batched")
    rows = np.minimum(np.arange(rounds * batch), count - 1).reshape(rounds, batch)
    outputs = jax.lax.map(jax.checkpoint(on_batch, policy=keep_results), rows)
    flat = jax.tree.map(lambda x: jax.lax.slice_in_dim(x.reshape(-1, *x.shape[2:]), 0, count), outputs)
    return jax.tree.map(lambda x: checkpoint_name(x, "batched"), flat)


def _aligned(arrays: Sequence[Array], whole_axes: int) -> tuple[list[Array], tuple[int, ...], int | None]:
    """The arrays at one rank, their common shape, and its longest axis but for the last `whole_axes`."""
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    aligned = [x.reshape((1,) * (len(shape) - x.ndim) + x.shape) for x in arrays]
    free = shape[: len(shape) - whole_axes]
    return aligned, shape, int(np.argmax(free)) if free else None


def in_blocks(function: Callable[..., Array], arrays: Sequence[Array], limit: int, reduced_axes: int) -> Array:
    """Apply a broadcasting function to about `limit` elements at a time. It may sum its last axes away."""
    limit *= workspace().width
    arrays, shape, axis = _aligned(arrays, reduced_axes)
    if axis is None or math.prod(shape) <= limit:
        return function(*arrays)
    length = shape[axis]
    rounds = min(length, math.ceil(math.prod(shape) / limit))
    width = math.ceil(length / rounds)

    def fill(output: Array, start: Array) -> tuple[Array, None]:
        # The last block is moved back to fit, and writes some values a second time.
        parts = [x if x.shape[axis] == 1 else jax.lax.dynamic_slice_in_dim(x, start, width, axis) for x in arrays]
        return jax.lax.dynamic_update_slice_in_dim(output, jax.checkpoint(function)(*parts), start, axis), None

    result = jax.eval_shape(function, *arrays)
    return jax.lax.scan(fill, jnp.zeros(result.shape, result.dtype), jnp.arange(0, length, width))[0]


def device_mesh(devices: Devices) -> Mesh | None:
    if devices is None:
        return None
    if not isinstance(devices, Sequence) or not devices or not all(isinstance(d, jax.Device) for d in devices):
        raise InputError(f"devices is {devices!r:.60}; give a list of devices, such as jax.devices().")
    return Mesh(np.array(devices), ("batch",))


def across_devices(
    function: Callable[..., Array], shared: Any, arrays: Sequence[Array], mesh: Mesh | None, reduced_axes: int
) -> Array:
    """Call function(shared, *arrays) with the arrays' longest axis split over the devices."""
    arrays, shape, axis = _aligned(arrays, reduced_axes)
    if mesh is None or axis is None or shape[axis] == 1:
        return function(shared, *arrays)
    padded = math.ceil(shape[axis] / mesh.size) * mesh.size
    split = PartitionSpec(*[None] * axis, "batch")
    whole = PartitionSpec()
    specs = [whole if x.shape[axis] == 1 else split for x in arrays]
    arrays = [x if x.shape[axis] == 1 else _pad_axis(x, axis, padded) for x in arrays]
    sharded = jax.shard_map(function, mesh=mesh, in_specs=(whole, *specs), out_specs=split, check_vma=False)
    return jax.lax.slice_in_dim(sharded(shared, *arrays), 0, shape[axis], axis=axis)


def map_across_devices(function: Callable[[Any, Any], Any], shared: Any, inputs: Any, mesh: Mesh | None) -> Any:
    """Call function(shared, row) on each row of `inputs`, one at a time on each device."""

    def run(shared: Any, rows: Any) -> Any:
        return jax.lax.map(jax.checkpoint(lambda row: function(shared, row)), rows)

    if mesh is None:
        return run(shared, inputs)
    count = len(jax.tree.leaves(inputs)[0])
    padded = jax.tree.map(lambda x: _pad_axis(x, 0, math.ceil(count / mesh.size) * mesh.size), inputs)
    split = PartitionSpec("batch")
    sharded = jax.shard_map(run, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    return jax.tree.map(lambda x: x[:count], sharded(shared, padded))
