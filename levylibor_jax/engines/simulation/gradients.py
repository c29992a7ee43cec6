"""Independent samples of a simulated value's gradient. Their scatter gives its standard error."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.engines.simulation.estimator import estimate_parts
from levylibor_jax.engines.simulation.plan import Part, Plan, aged, plan_for
from levylibor_jax.engines.simulation.settings import MonteCarlo, greek_paths, key_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import with_dates_held
from levylibor_jax.model.term_structure import undated
from levylibor_jax.support.arrays import AnyArray, is_traced, rows_of
from levylibor_jax.support.errors import warn
from levylibor_jax.support.programs import program
from levylibor_jax.support.threads import on_threads

SAMPLES = 16


class Derivatives(NamedTuple):
    value: AnyArray
    gradient: LevyLiborModel
    ageing: AnyArray  # the slope as today moves on


@program("paths", small=None)
def _derivatives(
    model: LevyLiborModel, positions: list[tuple], key: Array, plan: Plan, paths: int
) -> tuple[Derivatives, Array]:
    """Of one sample, and whether its error can be trusted."""
    parts, notionals = zip(*positions, strict=True)

    def value(moved: LevyLiborModel, now: Array) -> tuple[Array, Array]:
        found, _ = estimate_parts(with_dates_held(moved), parts, aged(plan, now), key, MonteCarlo(paths))
        total = sum(jnp.sum(notional * own.price) for notional, own in zip(notionals, found, strict=True))
        return jnp.asarray(total), jnp.all(jnp.array([jnp.all(own.reliable) for own in found]))

    (total, reliable), slopes = jax.value_and_grad(value, (0, 1), has_aux=True)(model, jnp.zeros(()))
    return Derivatives(total, *slopes), reliable


def paths_of_a_sample(method: MonteCarlo) -> int:
    return max(2, -(-greek_paths(method) // SAMPLES))


def gradients_of_parts(
    model: LevyLiborModel, positions: Sequence[tuple[Part, AnyArray]], method: MonteCarlo, samples: int = SAMPLES
) -> list[Derivatives]:
    """Of some parts times their notionals. With fewer `samples`, the first are the same."""
    model = undated(model)
    plan = plan_for(model, method, [part for part, _ in positions])
    run = functools.partial(_derivatives, model, positions, plan=plan, paths=paths_of_a_sample(method))

    def sample(number: AnyArray) -> tuple[Derivatives, Array]:
        return run(jax.random.fold_in(key_of(method), number))

    if is_traced((model, positions, key_of(method))):
        stacked, _ = jax.lax.map(sample, np.arange(samples))
        return [rows_of(stacked, number) for number in range(samples)]
    found = list(on_threads(sample, range(samples)))
    if sum(not reliable for _, reliable in found) > samples / 2:
        warn("Rare paths dominate, so the standard errors are unreliable; use more paths.")
    return [derivatives for derivatives, _ in found]
