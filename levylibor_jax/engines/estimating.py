"""The verbs that simulate."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.exercise.estimator import WIDE_SHARE, ExerciseEstimate, estimate_rights
from levylibor_jax.engines.simulation.estimator import Estimate, plan_for, run_plan, sample_paths
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.products.paths import BoundPayoff, PathPayoff, Paths, bind_payoff
from levylibor_jax.products.product import Book, EarlyExercise, Product, by_trade, options_of, rights_of
from levylibor_jax.products.swaps import Options
from levylibor_jax.support.arrays import array_module, is_traced
from levylibor_jax.support.batches import Devices, device_mesh
from levylibor_jax.support.errors import AccuracyWarning, InputError
from levylibor_jax.support.progress import Progress, progress_bar
from levylibor_jax.support.traced_checks import collecting_checks, voided

DEFAULT_SIMULATION = MonteCarlo()
_BY_DATE = ("exercise_times", "exercise_chance", "boundary")


def claim_of(product: Any, model: LevyLiborModel) -> Options | BoundPayoff:
    return bind_payoff(product, model.rate_count) if isinstance(product, PathPayoff) else options_of(product, model)


def estimate(
    model: LevyLiborModel,
    product: Product | EarlyExercise | Book | PathPayoff,
    method: MonteCarlo = DEFAULT_SIMULATION,
    *,
    devices: Devices = None,
    progress: Progress = None,
) -> Estimate:
    """The simulated price with its standard error. Warns where that error is itself unreliable.

    For a callable it is an `ExerciseEstimate`, and it warns too if the bounds are far apart.
    `progress` is called with the share that is done; by default a long run shows a bar on a terminal.
    The result does not depend on the number of `devices`.
    """
    check_model(model)
    check_method(method, MonteCarlo)
    if not isinstance(product, Book):
        return estimates_of(model, [product], method, devices, progress)[0]
    parts = estimates_of(model, product.products, method, devices, progress)
    xp = array_module(parts)
    reliable = xp.concatenate([xp.ravel(part.reliable) for part in parts])
    stderr = abs(by_trade(product, [part.stderr for part in parts]))
    return Estimate(by_trade(product, [part.price for part in parts]), stderr, jax.device_put(reliable))


def estimates_of(
    model: LevyLiborModel, products: Sequence, method: MonteCarlo, devices: Devices = None, progress: Progress = None
) -> list[Estimate]:
    """One for each product. The callables among them share their paths."""
    with collecting_checks() as checks:
        callables = [product for product in products if isinstance(product, EarlyExercise)]
        of_callables = iter(_callables(model, callables, method, devices, progress))
        found = [
            next(of_callables) if isinstance(x, EarlyExercise) else _others(model, x, method, devices, progress)
            for x in products
        ]
    found = [_voided(result, checks.all_passed()) for result in found]
    for result in found:
        check_resolved(result.price, "The simulation", "widen the density, and check that the payoff is finite")
    _warn(
        [~result.reliable for result in found],
        "The standard error is unreliable for {} prices (see .reliable): rare paths dominate. "
        "Use more paths, or temper the right tail.",
    )
    _warn(
        [result.wide_gap for result in found if isinstance(result, ExerciseEstimate)],
        f"The bounds are over {WIDE_SHARE:.1%} of the right's value apart for {{}} callables (see .wide_gap). "
        "Give the rule more paths or better regressors, or the dual bound more inner paths.",
    )
    return found


def _voided(result: Estimate, passed: Array | bool) -> Estimate:
    if passed is True:
        return result
    return jax.tree.map(lambda x: x & passed if x.dtype == bool else voided(x, passed), result)


def _warn(flags: list, text: str) -> None:
    if not is_traced(flags) and (count := sum(np.sum(np.asarray(x)) for x in flags)):
        warnings.warn(text.format(f"{count} of {sum(map(np.size, flags))}"), AccuracyWarning, stacklevel=4)


def _others(model: LevyLiborModel, product: Any, method: MonteCarlo, devices: Devices, progress: Progress) -> Estimate:
    claim, model = claim_of(product, model), for_compiling(model)
    with progress_bar("Simulating", progress) as report:
        plan = plan_for(model, claim, method)
        return run_plan(model, claim, plan, key_of(method), method.paths, device_mesh(devices), report)


def _callables(
    model: LevyLiborModel, products: list, method: MonteCarlo, devices: Devices, progress: Progress
) -> list[ExerciseEstimate]:
    if not all(math.prod(product.shape) for product in products):
        raise InputError("There is nothing to simulate: the product has an empty array; give it one value or more.")
    if not (rights := [rights_of(product, model) for product in products]):
        return []
    with progress_bar("Simulating", progress) as report:
        flat = [right for own in rights for right in own]
        every = estimate_rights(for_compiling(model), flat, method, device_mesh(devices), report)
    found, first = [], 0
    for product, own in zip(products, rights, strict=True):
        dates = max(right.fee.size if is_traced(right.swaps.needed) else right.swaps.needed.sum() for right in own)
        columns = {name: x[first : first + len(own)] for name, x in vars(every).items()}
        columns |= {name: columns[name][:, :dates] for name in _BY_DATE}
        shaped = {name: x.reshape(product.shape + x.shape[1:]) for name, x in columns.items()}
        found.append(ExerciseEstimate(**jax.tree.map(jax.device_put, shaped)))
        first += len(own)
    return found


def simulate(model: LevyLiborModel, method: MonteCarlo, *, devices: Devices = None) -> Paths:
    """Paths of all rates on all tenor dates. They are held in memory; `estimate` needs none kept."""
    check_model(model)
    check_method(method, MonteCarlo)
    with collecting_checks() as checks:
        paths = sample_paths(for_compiling(model), method, device_mesh(devices))
    paths = jax.tree.map(lambda x: voided(x, checks.all_passed()), paths)
    check_resolved(paths.deflators, "The simulation", "widen the density")
    return paths
