"""From callables to their prices and bounds."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.claims.rights import Exercises
from levylibor_jax.engines.exercise.batches import (
    Batch,
    problem_of,
    rules_of,
    with_regressors,
)
from levylibor_jax.engines.exercise.lower import chunk_sums
from levylibor_jax.engines.exercise.problem import ExerciseProblem, exercised_swaps
from levylibor_jax.engines.exercise.upper import duality_gap
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.method import FastMethod
from levylibor_jax.engines.simulation.chunks import summed_over_chunks
from levylibor_jax.engines.simulation.estimator import Estimate, mean_and_error
from levylibor_jax.engines.simulation.settings import DualBound, MonteCarlo, key_of
from levylibor_jax.engines.smiles import smiles_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import BP, AnyArray, altered, array_module, is_traced
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.programs import program
from levylibor_jax.support.progress import Progress, part_of

# A gap is wide if, beyond its noise, it is over this share of the right's value and this much of the notional.
WIDE_SHARE = 0.015
WIDE_AMOUNT = 3 * BP
# A right that neither the paths nor Fourier find to be worth this much raises no doubt.
_NEGLIGIBLE = 0.01 * BP


class ExerciseEstimate(Estimate):
    """What `estimate` gives for a callable. `price` is its value if the fitted rule is followed.

    If both parties have a right, `option` is the net value to the holder of the first, and there are no bounds.

    Attributes:
        lower: the price if the right is ours, and else the dual bound.
        upper: the other of those two. The dual bound is NaN unless `MonteCarlo(upper_bound=...)` asks for it.
        gap_stderr: the standard error of `upper - lower`.
        wide_gap: whether that is over 1.5% of the right's value and 3 bp of notional, beyond its noise.
        option: the value of the right alone, to the one who holds it.
        european: the same if only the best single date were left; by Fourier where exercise gives a swap.
        exercise_times: in years, along a last axis; NaN fills it.
        exercise_chance: of exercise on each of those dates, under the spot measure.
        boundary: on each, about the swap rate beyond which the rule exercises. NaN if there is no such rate.
    """

    lower: Array
    upper: Array
    gap_stderr: Array
    wide_gap: Array
    option: Array
    european: Array
    exercise_times: Array
    exercise_chance: Array
    boundary: Array


@program(small=None)
def dearest_europeans(model: LevyLiborModel, rights: Exercises, method: FastMethod) -> Array:
    def dearest(right: Exercises) -> Array:
        annuity, rate, smiles = smiles_of(model, exercised_swaps(model, right), method)
        return jnp.max(annuity * method._value(smiles, jnp.arange(rate.size), right.strike - rate, right.sign))

    return jax.lax.map(dearest, rights)


@program()
def _summarise(problem: ExerciseProblem, fit: tuple, sums: dict, count: Array, dates: Array) -> dict[str, Array]:
    nodes = problem.nodes
    mean = mean_and_error(sums, fit[1], count)
    own = nodes.exercisable[:, None] & (nodes.date[:, None] == dates[:, None])

    def by_date(by_node: Array) -> Array:
        return jnp.where(jnp.any(own, -1), jnp.sum(jnp.where(own, by_node[:, None], 0.0), -1), jnp.nan)

    found = vars(mean) | {"option": mean.price}
    found |= {"exercise_times": by_date(nodes.time), "boundary": by_date(fit[0].boundary)}
    found["exercise_chance"] = by_date(sums["stops"] / sums["bank"])
    if nodes.switching is None:
        # A right that no path has used may still be worth something.
        return found | {"reliable": mean.reliable & jnp.any(sums["stops"] > 0, -1)}
    best = jnp.nanmax(by_date(sums["alone"]), -1)
    return found | {"option": -sums["lapse"] / count, "european": (best - sums["lapse"]) / count}


def _run(model: LevyLiborModel, batch: Batch, method: MonteCarlo, mesh: Mesh | None, progress: Progress) -> dict:
    plan = batch.plan
    key = key_of(method)
    stages = 2 if method.upper_bound else 1
    problem = with_regressors(problem_of(model, batch.rights, plan), method)
    fit = batch.rules or rules_of(problem, plan, method)
    traced = is_traced((problem, key))
    run = functools.partial(
        chunk_sums, problem, fit, jax.random.fold_in(key, 0), paths=method.paths, size=plan.chunk, mesh=mesh
    )
    sums = summed_over_chunks(run, -(-method.paths // plan.chunk), mesh, traced, part_of(progress, 0, stages))
    found = _summarise(problem, fit, sums, float(method.paths), np.arange(batch.rights.fee.shape[1]))
    opposed = batch.rights.opposed is not None
    if opposed:
        found["european"] = np.full(len(batch.rights.fee), np.nan)
    elif not batch.rights.switched:
        found["european"] = dearest_europeans(model, batch.rights, Fourier())
        xp = array_module(found)
        sizes = xp.stack([xp.asarray(found[name]) for name in ("european", "price", "stderr")])
        found["reliable"] = xp.asarray(found["reliable"]) | xp.all(abs(sizes) < _NEGLIGIBLE, 0)
    gap = (np.nan, np.nan)
    if method.upper_bound and not opposed:
        if traced:
            raise InputError("The upper bound cannot be taken under jit, vmap or grad; ask for it outside them.")
        bound = DualBound() if method.upper_bound is True else method.upper_bound
        gap = duality_gap(problem, fit[0], jax.random.fold_in(key, 2), bound, plan.chunk, mesh, part_of(progress, 1, 2))
    return found | {name: np.full(len(batch.rights.fee), x) for name, x in zip(("gap", "gap_stderr"), gap, strict=True)}


def estimate_rights(
    model: LevyLiborModel,
    rights: Sequence[Exercises],
    batches: Sequence[Batch],
    method: MonteCarlo,
    mesh: Mesh | None,
    progress: Progress,
) -> ExerciseEstimate:
    """What they add to their trades, with a first axis over the rights."""
    parts = [_run(model, batch, method, mesh, part_of(progress, i, len(batches))) for i, batch in enumerate(batches)]
    xp = array_module(parts)
    order = np.argsort(np.concatenate([batch.members for batch in batches]))
    found = {
        name: xp.concatenate(
            [xp.asarray(part[name])[: len(b.members)] for part, b in zip(parts, batches, strict=True)]
        )[order]
        for name in parts[0]
    }
    side = np.array([right.side for right in rights])
    gap = found.pop("gap")
    price = found["price"] = side * found["price"]
    bound = xp.where(np.array([right.opposed is None for right in rights]), price, np.nan)
    found["lower"] = xp.where(side > 0, bound, price - gap)
    found["upper"] = xp.where(side > 0, price + gap, bound)
    found["wide_gap"] = gap - 2 * found["gap_stderr"] > xp.maximum(WIDE_SHARE * found["option"], WIDE_AMOUNT)
    return ExerciseEstimate(**found)


def with_host(found: ExerciseEstimate, host: AnyArray) -> ExerciseEstimate:
    """Of the whole trades, given the value of their linear flows."""
    return altered(found, price=found.price + host, lower=found.lower + host, upper=found.upper + host)
