"""Callables in batches that share their paths, each with its exercise rule."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.engines.exercise.regressors import ExerciseState, Sightings, sightings_of
from levylibor_jax.engines.exercise.rule import Rule, fit_rule
from levylibor_jax.engines.exercise.watch import RESETS, Watch, looks_of, watched_paths
from levylibor_jax.engines.simulation.chunks import on_threads
from levylibor_jax.engines.simulation.estimator import Plan, plan_of
from levylibor_jax.engines.simulation.evolution import Branching, Evolution, scheme_of
from levylibor_jax.engines.simulation.schedule import nominal_steps, schedule_for
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.products.paths import BoundPayoff
from levylibor_jax.products.periods import as_known
from levylibor_jax.products.rights import Right, padded, sizes_of, stacked
from levylibor_jax.products.swaps import Options
from levylibor_jax.support.arrays import altered, array_module, is_traced, rounded_up
from levylibor_jax.support.closures import closure_of
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_CALLABLES, MAX_PILOT_LOOKS, check_size
from levylibor_jax.support.programs import program

# A chunk of this many rates times paths stays in a processor's cache.
_CHUNK_RATES = 2**15
_WORKSPACE = 2**24
# Looks times paths of one batch's pilot, at about 100 bytes each.
_PILOT_LOOKS = 2**22
_MOST_TRADES = 8
# With more different dates than this in a book, each batch steps through its own alone.
_MOST_SHARED_DATES = 128
_MOST_REGRESSORS = 32


class Batch(NamedTuple):
    members: list[int]
    rights: Right  # stacked, and filled up with copies of the last
    plan: Plan


def pilot_paths(method: MonteCarlo) -> int:
    return method.rule.paths or min(max(method.paths, 2048), 16_384)


def _stops(model: LevyLiborModel, rights: Sequence[Right]) -> Any:
    stops = [right.swaps.expiry for right in rights]
    stops += [as_known(model.tenor)[-1:] for right in rights if isinstance(right.flows, BoundPayoff)]
    stops += [right.flows.swaps.expiry for right in rights if isinstance(right.flows, Options)]
    return array_module(stops).concatenate(stops)


def batches_of(model: LevyLiborModel, rights: Sequence[Right], method: MonteCarlo) -> list[Batch]:
    check_size("callables in one simulation", len(rights), MAX_CALLABLES, "split the book")
    dates, *widths = np.max([sizes_of(right) for right in rights], 0).tolist()
    looks = (dates := -(-dates // 4) * 4) + RESETS
    check_size("exercise dates times pilot paths", looks * pilot_paths(method), MAX_PILOT_LOOKS, "fit on fewer paths")
    rights = [padded(right, dates, *map(rounded_up, widths)) for right in rights]
    alike = defaultdict(list)
    for number, right in enumerate(rights):
        leaves, structure = jax.tree.flatten(right)
        alike[structure, tuple(map(np.shape, leaves))].append(number)
    # The dual bound branches off on each trade's own dates.
    most = (
        1
        if method.upper_bound
        else min(_MOST_TRADES, rounded_up(_PILOT_LOOKS // (looks * pilot_paths(method)) + 1) // 2 or 1)
    )
    all_stops = _stops(model, rights)
    shared = is_traced(all_stops) or np.unique(all_stops).size <= _MOST_SHARED_DATES
    batches = []
    for numbers in alike.values():
        size = min(most, rounded_up(len(numbers)))
        for members in (numbers[first : first + size] for first in range(0, len(numbers), size)):
            own = [rights[members[min(place, len(members) - 1)]] for place in range(size)]
            compounding = any(isinstance(right.flows, BoundPayoff) for right in (rights if shared else own))
            schedule = schedule_for(model, all_stops if shared else _stops(model, own), method.refinement, compounding)
            steps = nominal_steps(model, schedule, method.refinement)
            room = min(_CHUNK_RATES, _WORKSPACE / steps) / model.rate_count
            chunk = 2 ** min(max(round(math.log2(room)), 5), 10)
            batches.append(Batch(members, stacked(own), plan_of(schedule, chunk, method, (model, rights))))
    return batches


@program(small=None)
def watch_of(model: LevyLiborModel, rights: Right, plan: Plan) -> Watch:
    scheme = scheme_of(model, plan.schedule, plan.jumps_per_step, plan.reverse_only)
    return Watch(scheme, jax.lax.map(functools.partial(looks_of, scheme), rights), None)


def sighted(watch: Watch, key: Array, paths: int, past: Branching | None = None) -> tuple[Evolution, Sightings]:
    """Of each trade."""
    run, portfolios = watched_paths(watch, key, paths, past)
    return run, jax.vmap(functools.partial(sightings_of, watch, run))(watch.looks, portfolios)


def with_regressors(watch: Watch, method: MonteCarlo) -> Watch:
    if (function := method.rule.regressors) is None:
        return watch
    defaults = jax.eval_shape(lambda own: sighted(own, jax.random.key(0), 2)[1].regressors[0, 0, :, 0], watch)
    number, rates = (jax.ShapeDtypeStruct(shape, float) for shape in ((), watch.scheme.model.forwards.shape))
    state: Any = (number, number, rates, rates, number, defaults)
    closure = closure_of(lambda own: jnp.asarray(function(own), float), ExerciseState(*state))
    if len(shape := closure.shape) > 1 or not 0 < math.prod(shape) <= _MOST_REGRESSORS:
        raise InputError(f"regressors returns shape {shape}; give a list of 1 to {_MOST_REGRESSORS} numbers.")
    return altered(watch, regressors=closure)


@program("size", small=None)
def _pilot_chunk(watch: Watch, key: Array, chunk: Array, size: int) -> Sightings:
    return jax.tree.map(lambda x: x.astype(jnp.float32), sighted(watch, jax.random.fold_in(key, chunk), size)[1])


@program(small=None)
def _fit(watch: Watch, pilot: Sightings) -> tuple[Rule, Array]:
    looks = watch.looks
    return jax.lax.map(
        lambda own: fit_rule(*own, with_flows=looks.flows is not None), (pilot, looks.exercisable, looks.sign)
    )


def _side_by_side(chunks: Iterator[Sightings], count: int) -> Sightings:
    """Each chunk is copied as it comes, so that the pilot is never held twice."""
    first = next(chunks)
    whole = jax.tree.map(lambda x: np.tile(x, count), first)
    for number, chunk in enumerate(chunks, 1):
        for target, part in zip(whole, chunk, strict=True):
            np.split(target, count, -1)[number][:] = part
    return whole


def rules_of(watch: Watch, plan: Plan, method: MonteCarlo) -> tuple[Rule, Array]:
    """Each trade's rule, and a rough price. They come from paths of their own, so a price by them is a lower bound."""
    chunks, key = np.arange(-(-pilot_paths(method) // plan.chunk)), jax.random.fold_in(key_of(method), 1)
    if is_traced((watch, key)):
        watch = jax.lax.stop_gradient(watch)
        parts = jax.lax.map(functools.partial(_pilot_chunk, watch, key, size=plan.chunk), chunks)
        pilot = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), parts)
    else:
        run = functools.partial(_pilot_chunk, watch, key, size=plan.chunk)
        pilot = _side_by_side(on_threads(run, list(chunks), None), chunks.size)
    rule, rough = _fit(watch, pilot)
    return rule if plan.martingale_controls else rule._replace(hedge=0 * rule.hedge, steady_hedge=0 * rule.hedge), rough
