"""The gradient of simulated options and path payoffs."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.engines.paths.european.estimator import (
    ControlFit,
    Sampler,
    estimate_of,
    fitted_controls,
    sampler_of,
    sums_of_chunk,
)
from levylibor_jax.engines.paths.gradients import SAMPLES, pull_back_of
from levylibor_jax.engines.paths.plan import Part, Plan, aged, plan_for_parts
from levylibor_jax.engines.paths.settings import MonteCarlo, greek_paths, key_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.term_structure import undated
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.paths import PathRange, Saved, over_paths
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import is_traced
from levylibor_jax.support.arrays import AnyArray, rounded_up
from levylibor_jax.support.errors import warn


@program(small=None)
def _read_gradient(shared: tuple[Sampler, list[ControlFit], list], draws: Draws) -> Saved:
    """The sum of the positions' values over some paths, its cotangent of the sampler, and the sums behind it."""
    sampler, fits, notionals = shared

    def total(moved: Sampler) -> tuple[Array, list[dict]]:
        sums = sums_of_chunk(moved, fits, draws)
        values = [
            part_sums["gap"][0] + fit.centre * jnp.sum(draws.counted) for part_sums, fit in zip(sums, fits, strict=True)
        ]
        return jnp.asarray(sum(map(jnp.sum, map(jnp.multiply, notionals, values)))), sums

    (value, sums), in_sampler = eqx.filter_value_and_grad(total, has_aux=True)(sampler)
    return Saved((value, in_sampler, sums))


@pull_back_of
def _aged_sampler(moved: tuple[LevyLiborModel, Array], parts: tuple[Part, ...], plan: Plan) -> Sampler:
    model, now = moved
    return sampler_of(model, parts, aged(plan, now))


def paths_of_a_sample(method: MonteCarlo) -> int:
    return max(2, -(-greek_paths(method) // SAMPLES))


def gradient_of_parts(
    model: LevyLiborModel, positions: Sequence[tuple[Part, AnyArray]], method: MonteCarlo, samples: int = SAMPLES
) -> Gradient:
    """Differentiate some parts times their notionals. With fewer `samples`, the first are the same."""
    model = undated(model)
    parts, notionals = zip(*positions, strict=True)
    plan = plan_for_parts(model, method, parts)
    sampler = sampler_of(model, parts, plan)
    fits = fitted_controls(sampler, method, plan.chunk)
    count = paths_of_a_sample(method)
    chunk = plan.chunk._replace(paths=min(plan.chunk.paths, rounded_up(count)))
    paths = PathRange(key_of(method), 0, samples * count, chunk)
    value, in_sampler, sums = over_paths(_read_gradient, (sampler, fits, notionals), paths, samples=samples).sums
    if not is_traced(sums):
        by_part = zip(sampler.parts, jax.tree.map(lambda x: x.sum(0), sums), fits, strict=True)
        if not all(
            np.all(estimate_of(part, part_sums, fit.centre, float(paths.end)).reliable)
            for part, part_sums, fit in by_part
        ):
            warn("Rare paths dominate, so the standard errors are unreliable; use more paths.")
    value, in_sampler = jax.tree.map(lambda x: x / count, (value, in_sampler))
    return Gradient(value, *_aged_sampler((model, np.zeros(())), (parts, plan), in_sampler))
