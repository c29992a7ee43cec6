"""The one loop over paths: on threads, on one device or many, or inside a program that is being traced."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from levylibor_jax.runtime.batches import Devices, device_mesh, map_across_devices
from levylibor_jax.runtime.blocks import added, plus, stacked
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.lanes import Lanes, out_of_lanes
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.progress import Progress
from levylibor_jax.runtime.threads import on_threads
from levylibor_jax.runtime.values import array_module, is_transforming, rows_of, to_device, to_host
from levylibor_jax.runtime.workspace import Chunk, workspace
from levylibor_jax.support.arrays import AnyArray, altered, filled_up, rounded_up
from levylibor_jax.support.errors import InputError


class Saved(NamedTuple):
    """What a reader keeps of some paths. It must leave out of its sums those that are not `counted`."""

    sums: Any = None
    by_path: Any = None  # arrays with a last axis over the paths


# From what all paths share and their `Draws`, to what is saved. It is a function of a module, so that it compiles once.
Reader = Callable[..., Saved]

# The first and the end of each run of consecutive paths.
Runs = tuple[tuple[int, int], ...]


class PathRange(NamedTuple):
    """The paths of one stream from `first` to before `end`."""

    key: Array
    stream: int
    end: int
    chunk: Chunk
    first: int = 0


def _calls(paths: PathRange, samples: int, lanes: int = 1) -> tuple[np.ndarray, np.ndarray, int]:
    """The first path and the end of each call, and their size. Each sample has as many calls."""
    edges = paths.first + np.arange(samples + 1) * (paths.end - paths.first) // samples
    longest = int(np.diff(edges).max())
    # A run that goes on from an earlier one keeps that one's size, and so its programs.
    size = workspace().paths_in_a_call(paths.chunk, paths.end if samples == 1 else longest, lanes)
    firsts = edges[:-1, None] + np.arange(0, longest, size)
    return firsts.ravel(), np.repeat(edges[1:], firsts.shape[1]), size


def _slices(given: Any, starts: AnyArray, size: int) -> Any:
    """Runs of paths from each array, along new first axes. The last path fills them up."""

    def of_array(x: np.ndarray) -> np.ndarray:
        return np.moveaxis(x[..., np.minimum(np.add.outer(starts, np.arange(size)), x.shape[-1] - 1)], x.ndim - 1, 0)

    return jax.tree.map(of_array, given)


def chunk_by_chunk(
    read: Reader,
    shared: Any,
    paths: PathRange,
    *,
    samples: int = 1,
    given: Any = None,
    devices: Devices = None,
    progress: Progress = None,
) -> Iterator[Saved]:
    """What is saved in each call, in order. The devices, which must be this process's own, take the calls in turn."""
    if devices is not None and _reaches_other_processes(devices):
        raise InputError("Some devices belong to another process; give jax.local_devices().")
    firsts, ends, size = _calls(paths, samples)
    places = devices or [None]
    copies = [jax.device_put((shared, paths.key), device) for device in places]

    def call(number: int) -> Saved:
        on_device, key = copies[number % len(places)]
        draws = Draws(key, np.asarray(paths.stream), firsts[number], ends[number], size)
        inputs = [] if given is None else [rows_of(_slices(given, [firsts[number] - paths.first], size), 0)]
        with contextlib.nullcontext() if devices is None else jax.default_device(places[number % len(places)]):
            return read(on_device, draws, *inputs)

    return on_threads(call, range(firsts.size), progress, threads=max(workspace().threads, len(places)))


def over_paths(
    read: Reader,
    shared: Any,
    paths: PathRange,
    *,
    samples: int | None = None,
    given: Any = None,
    devices: Devices = None,
    progress: Progress = None,
) -> Saved:
    """Run read(shared, draws) over the paths, add up its sums, and put its arrays by path side by side.

    Args:
        samples: split the paths into so many equal runs, and give each sum a first axis over them.
        given: arrays with a last axis over the paths. The reader gets its own paths' as a third argument.
    """
    mesh = device_mesh(devices)
    firsts, ends, size = _calls(paths, samples or 1)
    counts = np.clip(ends - firsts, 0, size)  # the rest of each call only fills up
    if is_transforming() or (devices is not None and _reaches_other_processes(devices)):
        calls = Draws(None, np.full(firsts.size, paths.stream), firsts, ends, size)  # type: ignore[arg-type]
        inputs = [] if given is None else [_slices(given, firsts - paths.first, size)]
        return _in_one_program(read, shared, paths.key, (calls, inputs), samples, _runs(counts, size), mesh)
    if samples and devices is None and 1 < rounded_up(samples) <= workspace().room_for(paths.chunk):
        return _in_lanes(read, shared, paths, samples, given, progress)
    parts = chunk_by_chunk(read, shared, paths, samples=samples or 1, given=given, devices=devices, progress=progress)
    calls_a_sample = firsts.size // (samples or 1)
    if workspace().is_host or devices is not None:
        sums, by_path = _gathered_on_host(parts, calls_a_sample, counts)
    else:
        sums, by_path = _gathered_on_device(parts, calls_a_sample, _runs(counts, size))
    return Saved(sums[0] if samples is None else stacked(to_host(sums)), by_path)


def _in_lanes(read: Reader, shared: Any, paths: PathRange, samples: int, given: Any, progress: Progress) -> Saved:
    """One sample has too few paths to keep a GPU busy, so each call takes some of them all."""
    lanes = rounded_up(samples)
    firsts, ends, size = _calls(paths, samples, lanes)
    firsts_by_lane, ends_by_lane = filled_up((firsts.reshape(samples, -1), ends.reshape(samples, -1)), lanes)
    shared = to_device(shared)

    def call(number: int) -> Saved:
        first = firsts_by_lane[:, number]
        draws = Draws(paths.key, np.asarray(paths.stream), Lanes(first), Lanes(ends_by_lane[:, number]), size)
        inputs = [] if given is None else [jax.tree.map(Lanes, _slices(given, first - paths.first, size))]
        return out_of_lanes(read(shared, draws, *inputs))

    def in_order(*by_call: np.ndarray) -> np.ndarray:
        by_lane = np.concatenate(by_call, -1)
        return _kept(np.concatenate(by_lane, -1), runs)

    runs = _runs(np.clip(ends - firsts, 0, size), size)
    parts = on_threads(call, range(firsts.size // samples), progress)
    by_path = []
    sums = None
    for part in parts:
        sums = part.sums if sums is None else plus(sums, part.sums)
        by_path.append(part.by_path)
    return Saved(rows_of(to_host(sums), slice(samples)), jax.tree.map(in_order, *to_host(by_path)))


def _reaches_other_processes(devices: Sequence) -> bool:
    return any(device.process_index != jax.process_index() for device in devices)


def _runs(counts: np.ndarray, size: int) -> Runs:
    """Where the paths that count lie, among those of all the calls."""
    lasts = np.union1d(np.flatnonzero(counts < size), [counts.size - 1])
    return tuple(
        zip((size * np.append(0, lasts[:-1] + 1)).tolist(), (size * lasts + counts[lasts]).tolist(), strict=True)
    )


def _kept(by_path: AnyArray, runs: Runs) -> AnyArray:
    return array_module(by_path).concatenate([by_path[..., first:end] for first, end in runs], -1)


def _gathered_on_host(parts: Iterator[Saved], calls_a_sample: int, counts: np.ndarray) -> tuple[list, Any]:
    """Each call's arrays are copied as they come, so that they are never held twice."""
    sums: list = []
    whole = None
    ends = np.cumsum(counts)
    for number, part in enumerate(map(to_host, parts)):
        sums.append(added([sums.pop(), part.sums]) if number % calls_a_sample else part.sums)
        if not number:
            whole = jax.tree.map(lambda x: np.empty((*x.shape[:-1], ends[-1]), x.dtype), part.by_path)
        for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part.by_path), strict=True):
            target[..., ends[number] - counts[number] : ends[number]] = leaf[..., : counts[number]]
    return sums, whole


def _gathered_on_device(parts: Iterator[Saved], calls_a_sample: int, runs: Runs) -> tuple[list, Any]:
    sums: list = []
    by_path = []
    for number, part in enumerate(parts):
        sums.append(plus(sums.pop(), part.sums) if number % calls_a_sample else part.sums)
        by_path.append(part.by_path)
    return sums, None if by_path[0] is None else _side_by_side(by_path, runs)


@program("runs")
def _side_by_side(parts: list, runs: Runs) -> Any:
    return jax.tree.map(lambda *leaves: _kept(jnp.concatenate(leaves, -1), runs), *parts)


@program("read", "samples", "runs", "mesh", small=None)
def _in_one_program(
    read: Reader, shared: Any, key: Array, calls: tuple, samples: int | None, runs: Runs, mesh: Mesh | None
) -> Saved:
    def of_call(shared: tuple, call: tuple) -> Saved:
        return read(shared[0], altered(call[0], key=shared[1]), *call[1])

    def summed(x: Array) -> Array:
        return jnp.sum(x, 0) if samples is None else jnp.sum(x.reshape(samples, -1, *x.shape[1:]), 1)

    def side_by_side(x: Array) -> Array:
        return _kept(jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), runs)

    by_call = map_across_devices(of_call, (shared, key), calls, mesh)
    found = Saved(jax.tree.map(summed, by_call.sums), jax.tree.map(side_by_side, by_call.by_path))
    # Every process reads them all.
    return found if mesh is None else jax.lax.with_sharding_constraint(found, NamedSharding(mesh, PartitionSpec()))
