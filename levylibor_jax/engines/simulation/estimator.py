"""From samples to prices with standard errors, in chunks of bounded memory."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.kernel import present_values
from levylibor_jax.engines.simulation.chunks import summed_over_chunks
from levylibor_jax.engines.simulation.evolution import scheme_of
from levylibor_jax.engines.simulation.samplers import Sample, Sampler, draw_paths, sampler_of
from levylibor_jax.engines.simulation.schedule import Schedule, nominal_steps, schedule_for
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.products.paths import BoundPayoff, Paths
from levylibor_jax.products.swaps import Options, Swaps
from levylibor_jax.support.arrays import altered, array_module, is_traced, safe_divide, safe_sqrt
from levylibor_jax.support.batches import map_across_devices
from levylibor_jax.support.errors import InputError
from levylibor_jax.support.limits import MAX_PATH_NUMBERS, MAX_SIMULATED_OPTIONS, MAX_SIMULATED_STEPS, check_size
from levylibor_jax.support.programs import program
from levylibor_jax.support.progress import Progress

_WORKSPACE = 2**22
_LARGEST_CHUNK = 2048
_PILOT_PATHS = 8192
_ENOUGH_PATHS = 30


class Estimate(eqx.Module):
    """A simulated price and its standard error.

    `reliable` is false where the error itself is in doubt: a few paths make most of the variance, none
    pays, or deflated bonds miss today's prices, which shows that paths that matter were never drawn.
    """

    price: Array
    stderr: Array
    reliable: Array


class Plan(eqx.Module):
    """The steps and the shapes of a run."""

    schedule: Schedule
    chunk: int = eqx.field(static=True)
    jumps_per_step: float = eqx.field(static=True)
    martingale_controls: bool = eqx.field(static=True)
    frozen_control: bool = eqx.field(static=True)
    reverse_only: bool = eqx.field(static=True)


def plan_for(model: LevyLiborModel, claim: Options | BoundPayoff | None, method: MonteCarlo) -> Plan:
    count = model.rate_count
    if isinstance(claim, Options):
        swaps, compounding, items = claim.swaps, claim.swaps.panels > 0, math.prod(claim.shape)
        xp, start = array_module(swaps), swaps.floating.start[:, 0] if isinstance(swaps, Swaps) else swaps.start.time
        stops = xp.append(swaps.expiry, xp.minimum(start, swaps.expiry)) if compounding else swaps.expiry
    else:
        stops, compounding = model.tenor[-1:] if is_traced(model.tenor) else np.asarray(model.tenor)[-1:], True
        items = 1 if claim is None else math.prod(claim.shape)
    if not items:
        raise InputError("There is nothing to simulate: the product has an empty array; give it one value or more.")
    check_size("options in one simulation", items, MAX_SIMULATED_OPTIONS, "split the product, or use Fourier()")
    schedule = schedule_for(model, stops, method.refinement, compounding)
    mend = "simulate fewer different dates at a time, or use Fourier()"
    check_size("swaps times steps in one simulation", len(stops) * schedule.ends.size, MAX_SIMULATED_STEPS, mend)
    room = _WORKSPACE / (nominal_steps(model, schedule, method.refinement) * count + 8 * items)
    chunk = min(_LARGEST_CHUNK, 2 ** max(5, int(math.log2(room))), 2 ** math.ceil(math.log2(method.paths)))
    return plan_of(schedule, chunk, method, (model, claim))


def plan_of(schedule: Schedule, chunk: int, method: MonteCarlo, inputs: Any) -> Plan:
    """If the `inputs` are traced, the caller may take any derivative."""
    controls = (method.martingale_controls, method.frozen_control)
    return Plan(schedule, chunk, method.jumps_per_step, *controls, reverse_only=not is_traced(inputs))


@program(small=None)
def _prepare(model: LevyLiborModel, claim: Options | BoundPayoff, plan: Plan) -> Sampler:
    scheme = scheme_of(model, plan.schedule, plan.jumps_per_step, plan.reverse_only)
    return sampler_of(scheme, claim, plan.martingale_controls, plan.frozen_control)


def _design(sample: Sample) -> list[Array]:
    return [jnp.broadcast_to(x, sample.values.shape) for x in (*sample.controls, sample.values)]


@program("size", "mesh", small=None)
def _run_chunks(
    sampler: Sampler, fit: Any, key: Array, chunks: Array, paths: Array, size: int, mesh: Mesh | None
) -> dict:
    """Sums over the given chunks of paths. `fit` is the controls' coefficients and a rough mean."""

    def sums(shared: tuple, chunk: Array) -> dict:
        sampler, (coefficients, centre), key, paths = shared
        sample = sampler.sample(jax.random.fold_in(key, chunk), size)
        counted = chunk * size + jnp.arange(size) < paths
        residual = sample.values - sum(coefficients[:, i, None] * x for i, x in enumerate(sample.controls))
        # The score meets only what the controls leave, which keeps derivatives in the intensities quiet.
        gap = jnp.where(counted, (sampler.total(residual) - centre[..., None]) * jnp.exp(sample.score), 0.0)
        design, bonds = jax.lax.stop_gradient((jnp.stack(_design(sample), 1), sample.bonds * counted))
        moved, design = counted & (design > jnp.min(design, -1, keepdims=True)), jnp.where(counted, design, 0.0)
        return {
            "gap": [jnp.sum(gap**power, -1) for power in (1, 2, 4)],
            "bonds": [jnp.sum(bonds**power, -1) for power in (1, 2)],
            "design": [jnp.sum(design, -1), design @ design.mT],
            "moved": jnp.sum(moved, -1),
            "paid": jnp.sum(counted & (sampler.total(sample.values) != 0), -1),
        }

    by_chunk = map_across_devices(sums, (sampler, fit, key, paths), chunks, mesh)
    return jax.tree.map(lambda x: jnp.sum(x, 0), by_chunk)


@program("size")
def _no_fit(sampler: Sampler, size: int) -> tuple[Array, Array]:
    sample = jax.eval_shape(lambda: sampler.sample(jax.random.key(0), size))
    items = jnp.zeros((len(sample.values), len(sample.controls) + 1))
    return items[:, 1:], sampler.total(items[:, :1])[..., 0]


@program()
def _fit_controls(sampler: Sampler, sums: dict, count: Array) -> tuple[Array, Array]:
    mean, products = (x / count for x in sums["design"])
    covariance = products - mean[:, :, None] * mean[:, None, :]
    spread = safe_sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))[:, :-1]
    # A fit to the few paths that move a control or the payoff, or to a control's rounding, would only add noise.
    often = sums["moved"] >= _ENOUGH_PATHS
    usable = (spread > 1e-12) & often[:, :-1] & often[:, -1:]
    inverse, presumed = jnp.where(usable, 1 / jnp.maximum(spread, 1e-12), 0.0), sampler.presumed(spread.shape)
    correlation = covariance[:, :-1, :-1] * inverse[:, :, None] * inverse[:, None, :] + 1e-10 * jnp.eye(spread.shape[1])
    left = covariance[:, :-1, -1] - jnp.matvec(covariance[:, :-1, :-1], presumed)
    fitted = jnp.linalg.solve(correlation, (left * inverse)[..., None])[..., 0] * inverse
    coefficients = sampler.guarded(presumed + fitted)
    centre = sampler.total((mean[:, -1] - jnp.sum(coefficients * mean[:, :-1], -1))[:, None])[..., 0]
    return jax.lax.stop_gradient((coefficients, centre))


def mean_and_error(sums: dict, centre: Array, count: Array) -> tuple[Array, Array, Array]:
    """Also whether that error can be trusted."""
    first, second, fourth = sums["gap"]
    price, stderr = centre + first / count, safe_sqrt((second / count - (first / count) ** 2) / (count - 1))
    few_paths = (safe_divide(fourth, second**2) > 0.5) & (stderr > 1e-4 * jnp.abs(price))
    miss, square = (x / count for x in sums["bonds"])
    lost_mass = jnp.any(jnp.abs(miss) > 5 * jnp.sqrt(square / count) + 2e-4)
    return price, stderr, ~(few_paths | lost_mass) & jnp.isfinite(price)


@program()
def _summarise(sampler: Sampler, sums: dict, centre: Array, count: Array) -> Estimate:
    price, stderr, reliable = mean_and_error(sums, centre, count)
    # A price that no path has paid comes from the controls alone, and nothing has tested it.
    untested = (sums["paid"] == 0) & ((jnp.abs(price) > 1e-12) | ~sampler.surely_worthless())
    stderr = jnp.where(untested, jnp.abs(price), jnp.maximum(stderr, sampler.least_error()))
    return Estimate(price, stderr, reliable & ~untested)


def run_plan(
    model: LevyLiborModel,
    claim: Options | BoundPayoff,
    plan: Plan,
    key: Array,
    paths: int,
    mesh: Mesh | None = None,
    progress: Progress = None,
) -> Estimate:
    if isinstance(claim, Options) and claim.binding:
        value = present_values(model, claim, Fourier())
        return Estimate(value, jnp.zeros_like(value), jnp.isfinite(value))
    if isinstance(claim, Options) and claim.funding is not None:
        found = run_plan(model, altered(claim, funding=None), plan, key, paths, mesh, progress)
        return altered(found, price=found.price + present_values(model, claim.funding, Fourier()))
    sampler = _prepare(model, claim, plan)
    traced = is_traced((sampler, key))

    def sums(sampler: Sampler, fit: Any, stream: int, count: int, progress: Progress) -> dict:
        stream_key = jax.random.fold_in(key, stream)
        run = functools.partial(_run_chunks, sampler, fit, stream_key, paths=count, size=plan.chunk, mesh=mesh)
        return summed_over_chunks(run, math.ceil(count / plan.chunk), mesh, traced, progress)

    fixed, pilot_paths = jax.lax.stop_gradient(sampler), min(_PILOT_PATHS, max(paths, 512))
    fit = _fit_controls(fixed, sums(fixed, _no_fit(fixed, plan.chunk), 1, pilot_paths, None), pilot_paths)
    return _summarise(fixed, sums(sampler, fit, 0, paths, progress), fit[1], float(paths))


@program("paths", "mesh", small=None)
def _paths(model: LevyLiborModel, plan: Plan, key: Array, paths: int, mesh: Mesh | None) -> Paths:
    def of_chunk(shared: tuple, chunk: Array) -> Paths:
        return draw_paths(shared[0], jax.random.fold_in(shared[1], chunk), plan.chunk)

    shared = (scheme_of(model, plan.schedule, plan.jumps_per_step, plan.reverse_only), jax.random.fold_in(key, 0))
    by_chunk = map_across_devices(of_chunk, shared, jnp.arange(math.ceil(paths / plan.chunk)), mesh)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:paths], by_chunk)


def sample_paths(model: LevyLiborModel, method: MonteCarlo, mesh: Mesh | None) -> Paths:
    numbers = method.paths * model.rate_count * (model.rate_count + 1)
    check_size("simulated rates", numbers, MAX_PATH_NUMBERS, "ask for fewer paths, or pass a PathPayoff to estimate")
    return _paths(model, plan_for(model, None, method), key_of(method), method.paths, mesh)
