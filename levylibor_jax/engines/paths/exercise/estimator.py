"""From callables to their prices and bounds."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from levylibor_jax.claims.options import Options
from levylibor_jax.claims.rights import Exercises
from levylibor_jax.engines.analytic.fourier.method import Fourier
from levylibor_jax.engines.analytic.method import FastMethod
from levylibor_jax.engines.analytic.present_values import present_values
from levylibor_jax.engines.paths.exercise.batches import Batch
from levylibor_jax.engines.paths.exercise.lower import read_sums
from levylibor_jax.engines.paths.exercise.nodes import exercised_swaps
from levylibor_jax.engines.paths.exercise.problem import ExerciseProblem
from levylibor_jax.engines.paths.exercise.upper import duality_gap
from levylibor_jax.engines.paths.sampling import Estimate, mean_and_error, summed_as_asked, summed_by_sample
from levylibor_jax.engines.paths.settings import MonteCarlo
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import unmoved_rates
from levylibor_jax.runtime.batches import Devices
from levylibor_jax.runtime.blocks import for_each, stacked
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.progress import Progress, part_of
from levylibor_jax.runtime.values import array_module, rows_of, to_host
from levylibor_jax.support.arrays import BP, AnyArray, altered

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


def dearest_european(model: LevyLiborModel, right: Exercises, method: FastMethod) -> AnyArray:
    swaps = exercised_swaps(unmoved_rates(model), right)
    options = Options(swaps, np.arange(len(right.fee)), right.strike, right.sign, np.ones(()))  # type: ignore[arg-type]
    values = present_values(model, options, method)
    return array_module(values).asarray(values).max()


@program()
def _summarise(problem: ExerciseProblem, sums: dict, count: Array, dates: Array) -> dict[str, Array]:
    nodes = problem.nodes
    assert problem.rule is not None
    mean = mean_and_error(sums, problem.rough_price, count)
    is_on_date = nodes.exercisable & (nodes.date == dates[:, None])

    def by_date(by_node: Array) -> Array:
        return jnp.where(jnp.any(is_on_date, -1), jnp.sum(jnp.where(is_on_date, by_node, 0.0), -1), jnp.nan)

    found = vars(mean) | {"option": mean.price}
    found |= {"exercise_times": by_date(nodes.time), "boundary": by_date(problem.rule.boundary)}
    found["exercise_chance"] = by_date(sums["stops"] / sums["bank"])
    if nodes.switching is None:
        # A right that no path has used may still be worth something.
        return found | {"reliable": mean.reliable & jnp.any(sums["stops"] > 0)}
    best = jnp.nanmax(by_date(sums["alone"]))
    return found | {"option": -sums["lapse"] / count, "european": (best - sums["lapse"]) / count}


def _columns(model: LevyLiborModel, paths: int, dates: int, trade: tuple[Exercises, ExerciseProblem, dict]) -> dict:
    right, problem, sums = trade
    found = _summarise(problem, sums, float(paths), np.arange(dates))
    xp = array_module(found)
    found = found if xp is jnp else to_host(found)
    if right.opposed is not None:
        found["european"] = np.full((), np.nan)
    elif not right.switched:
        found["european"] = dearest_european(model, right, Fourier())
        sizes = xp.stack([found[name] for name in ("european", "price", "stderr")])
        found["reliable"] = found["reliable"] | xp.all(abs(sizes) < _NEGLIGIBLE)
    return found


def _estimate_batch(
    model: LevyLiborModel, batch: Batch, dates: int, method: MonteCarlo, devices: Devices, progress: Progress
) -> tuple[list[dict], int]:
    """The columns of each of its callables, and the count of its paths."""
    stages = 1 + len(batch.members) * bool(method.upper_bound)
    shared = (batch.evolver, batch.problems)
    sums, paths = summed_as_asked(read_sums, shared, method, batch.plan.chunk, devices, part_of(progress, 0, stages))
    trades = list(zip(batch.rights, batch.problems, sums, strict=True))
    found = for_each(functools.partial(_columns, model, paths, dates), trades)
    for stage, (columns, (right, problem, _)) in enumerate(zip(found, trades, strict=True), 1):
        gap = (np.nan, np.nan)
        if method.upper_bound and right.opposed is None:
            gap = duality_gap(batch, problem, method, devices, part_of(progress, stage, stages))
        columns["gap"], columns["gap_stderr"] = gap
    return found, paths


def estimate_rights(
    model: LevyLiborModel, batches: Sequence[Batch], method: MonteCarlo, devices: Devices, progress: Progress
) -> tuple[ExerciseEstimate, int]:
    """What the rights add to their trades, with a first axis over them; and the most paths that any has taken."""
    rights = [right for batch in batches for right in batch.rights]
    dates = max(right.fee.size for right in rights)
    runs = [
        _estimate_batch(model, batch, dates, method, devices, part_of(progress, number, len(batches)))
        for number, batch in enumerate(batches)
    ]
    found = stacked([columns for by_callable, _ in runs for columns in by_callable])
    xp = array_module(found, rights)
    side = xp.stack([right.side for right in rights])
    gap = found.pop("gap")
    price = found["price"] = side * found["price"]
    bound = xp.where(np.array([right.opposed is None for right in rights]), price, np.nan)
    found["lower"] = xp.where(side > 0, bound, price - gap)
    found["upper"] = xp.where(side > 0, price + gap, bound)
    found["wide_gap"] = gap - 2 * found["gap_stderr"] > xp.maximum(WIDE_SHARE * found["option"], WIDE_AMOUNT)
    order = np.argsort(np.concatenate([batch.members for batch in batches]))
    return ExerciseEstimate(**rows_of(found, order)), max(paths for _, paths in runs)


def rights_by_sample(batches: Sequence[Batch], method: MonteCarlo) -> Float[np.ndarray, "sample right"]:
    """What the rights add to their trades, on independent samples of the paths."""
    found = {}
    for batch in batches:
        sums, count = summed_by_sample(read_sums, (batch.evolver, batch.problems), method, batch.plan.chunk)
        for member, right, problem, right_sums in zip(batch.members, batch.rights, batch.problems, sums, strict=True):
            found[member] = right.side * (np.asarray(problem.rough_price) + right_sums["gap"][:, 0] / count)
    return np.stack([found[member] for member in sorted(found)], -1)


def plus_amount(found: ExerciseEstimate, amount: AnyArray) -> ExerciseEstimate:
    """Move the price and its bounds, as by the value of the trade's linear flows."""
    return altered(found, price=found.price + amount, lower=found.lower + amount, upper=found.upper + amount)
