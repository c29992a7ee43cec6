"""From samples to prices with standard errors, in chunks of bounded memory."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from levylibor_jax.claims.scripts import Paths
from levylibor_jax.engines.simulation.chunks import ChunkSums, summed_as_asked, summed_over_chunks
from levylibor_jax.engines.simulation.evolution import Noise, evolve
from levylibor_jax.engines.simulation.flows import PathFlows, Sample, path_flows, paths_of
from levylibor_jax.engines.simulation.plan import Part, Plan, plan_for
from levylibor_jax.engines.simulation.scheme import Scheme, scheme_of
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of, require_paths
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.support.arrays import altered, is_traced, safe_divide, safe_sqrt
from levylibor_jax.support.batches import map_across_devices
from levylibor_jax.support.limits import MAX_PATH_NUMBERS, check_size
from levylibor_jax.support.programs import program
from levylibor_jax.support.progress import Progress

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


class _Sampler(eqx.Module):
    """Draws paths once for all its parts."""

    scheme: Scheme
    parts: tuple[PathFlows, ...]

    def samples(self, key: Array, paths: int) -> tuple[list[Sample], Float[Array, " path"]]:
        """With the paths' scores."""
        frozen = [part.frozen for part in self.parts]

        def follow(states: list, step: Array, noise: Noise) -> list:
            return [own and own.follow(state, step, noise) for own, state in zip(frozen, states, strict=True)]

        run = evolve(self.scheme, key, paths, follow, [own and own.start(paths) for own in frozen])
        pairs = zip(self.parts, run.followed, strict=True)
        return [part.sample(self.scheme, altered(run, followed=state)) for part, state in pairs], run.scores[-1]


class _ControlFit(NamedTuple):
    coefficients: Float[Array, "item control"]
    centre: Float[Array, "*trade"]  # a rough mean, which keeps the sums of powers small


@program(small=None)
def _prepare(model: LevyLiborModel, parts: tuple[Part, ...], plan: Plan) -> _Sampler:
    scheme = scheme_of(model, plan)
    frozen_on = scheme if plan.frozen_control else None
    flows = (
        path_flows(scheme.model, part, martingales=plan.martingale_controls, frozen_on=frozen_on) for part in parts
    )
    return _Sampler(scheme, tuple(flows))


def _sums(part: PathFlows, sample: Sample, fit: _ControlFit, score: Array, counted: Bool[Array, " path"]) -> dict:
    residual = sample.values - sum(fit.coefficients[:, i, None] * x for i, x in enumerate(sample.controls))
    # The score meets only what the controls leave, which keeps derivatives in the intensities quiet.
    gap = jnp.where(counted, (part.total(residual) - fit.centre[..., None]) * jnp.exp(score), 0.0)
    columns = [jnp.broadcast_to(x, sample.values.shape) for x in (*sample.controls, sample.values)]
    design = jax.lax.stop_gradient(jnp.stack(columns, 1))
    bonds = jax.lax.stop_gradient(sample.bonds * counted)
    moved = counted & (design > jnp.min(design, -1, keepdims=True))
    design = jnp.where(counted, design, 0.0)
    return {
        "gap": [jnp.sum(gap**power, -1) for power in (1, 2, 4)],
        "bonds": [jnp.sum(bonds**power, -1) for power in (1, 2)],
        "design": [jnp.sum(design, -1), design @ design.mT],
        "moved": jnp.sum(moved, -1),
        "paid": jnp.sum(counted & (part.total(sample.values) != 0), -1),
    }


@program("size", "mesh", small=None)
def _run_chunks(
    sampler: _Sampler, fits: list[_ControlFit], key: Array, chunks: Array, paths: Array, size: int, mesh: Mesh | None
) -> list[dict]:
    """Each part's sums over the given chunks of paths."""

    def of_chunk(shared: tuple, chunk: Array) -> list[dict]:
        sampler, fits, key, paths = shared
        samples, score = sampler.samples(jax.random.fold_in(key, chunk), size)
        counted = chunk * size + jnp.arange(size) < paths
        return [_sums(*own, score, counted) for own in zip(sampler.parts, samples, fits, strict=True)]  # type: ignore[call-arg]

    by_chunk = map_across_devices(of_chunk, (sampler, fits, key, paths), chunks, mesh)
    return jax.tree.map(lambda x: jnp.sum(x, 0), by_chunk)


@program("size")
def _no_fits(sampler: _Sampler, size: int) -> list[_ControlFit]:
    samples, _ = jax.eval_shape(lambda: sampler.samples(jax.random.key(0), size))
    return [
        _ControlFit(
            jnp.zeros((len(own.values), len(own.controls))), part.total(jnp.zeros((len(own.values), 1)))[..., 0]
        )
        for part, own in zip(sampler.parts, samples, strict=True)
    ]


def _control_fit(model: LevyLiborModel, part: PathFlows, sums: dict, count: Array) -> _ControlFit:
    mean, products = (x / count for x in sums["design"])
    covariance = products - mean[:, :, None] * mean[:, None, :]
    spread = safe_sqrt(jnp.diagonal(covariance, axis1=1, axis2=2))[:, :-1]
    # A fit to the few paths that move a control or the payoff, or to a control's rounding, would only add noise.
    often = sums["moved"] >= _ENOUGH_PATHS
    usable = (spread > 1e-12) & often[:, :-1] & often[:, -1:]
    inverse = jnp.where(usable, 1 / jnp.maximum(spread, 1e-12), 0.0)
    presumed = part.presumed(spread.shape)
    correlation = covariance[:, :-1, :-1] * inverse[:, :, None] * inverse[:, None, :] + 1e-10 * jnp.eye(spread.shape[1])
    left = covariance[:, :-1, -1] - jnp.matvec(covariance[:, :-1, :-1], presumed)
    fitted = jnp.linalg.solve(correlation, (left * inverse)[..., None])[..., 0] * inverse
    coefficients = part.guarded(model, presumed + fitted)
    centre = part.total((mean[:, -1] - jnp.sum(coefficients * mean[:, :-1], -1))[:, None])[..., 0]
    return jax.lax.stop_gradient(_ControlFit(coefficients, centre))


@program()
def _control_fits(sampler: _Sampler, sums: list[dict], count: Array) -> list[_ControlFit]:
    return [_control_fit(sampler.scheme.model, part, own, count) for part, own in zip(sampler.parts, sums, strict=True)]


def mean_and_error(sums: dict, centre: Array, count: Array) -> Estimate:
    first, second, fourth = sums["gap"]
    price = centre + first / count
    stderr = safe_sqrt((second / count - (first / count) ** 2) / (count - 1))
    few_paths = (safe_divide(fourth, second**2) > 0.5) & (stderr > 1e-4 * jnp.abs(price))
    miss, square = (x / count for x in sums["bonds"])
    lost_mass = jnp.any(jnp.abs(miss) > 5 * jnp.sqrt(square / count) + 2e-4)
    return Estimate(price, stderr, ~(few_paths | lost_mass) & jnp.isfinite(price))


@program()
def _summarise(part: PathFlows, sums: dict, centre: Array, count: Array) -> Estimate:
    found = mean_and_error(sums, centre, count)
    # A price that no path has paid comes from the controls alone, and nothing has tested it.
    untested = (sums["paid"] == 0) & ((jnp.abs(found.price) > 1e-12) | ~part.surely_worthless())
    stderr = jnp.where(untested, jnp.abs(found.price), jnp.maximum(found.stderr, part.least_error()))
    return Estimate(found.price, stderr, found.reliable & ~untested)


def estimate_parts(
    model: LevyLiborModel,
    parts: Sequence[Part],
    plan: Plan,
    key: Array,
    method: MonteCarlo,
    mesh: Mesh | None = None,
    progress: Progress = None,
) -> tuple[list[Estimate], int]:
    """All on the same paths, with their count. The controls are fitted on others, so the estimates are unbiased."""
    sampler = _prepare(model, tuple(parts), plan)
    traced = is_traced((sampler, key))

    def chunk_sums(sampler: _Sampler, fits: list[_ControlFit], stream: int) -> ChunkSums:
        return functools.partial(
            _run_chunks, sampler, fits, jax.random.fold_in(key, stream), size=plan.chunk, mesh=mesh
        )

    fixed = jax.lax.stop_gradient(sampler)
    pilot_paths = min(_PILOT_PATHS, max(method.paths, 512))
    pilot = summed_over_chunks(chunk_sums(fixed, _no_fits(fixed, plan.chunk), 1), pilot_paths, plan.chunk, mesh, traced)
    fits = _control_fits(fixed, pilot, pilot_paths)
    sums, paths = summed_as_asked(chunk_sums(sampler, fits, 0), method, plan.chunk, mesh, traced, progress)
    by_part = zip(fixed.parts, sums, fits, strict=True)
    return [_summarise(part, own, fit.centre, float(paths)) for part, own, fit in by_part], paths


@program("paths", "mesh", small=None)
def _paths(model: LevyLiborModel, plan: Plan, key: Array, paths: int, mesh: Mesh | None) -> Paths:
    def of_chunk(shared: tuple, chunk: Array) -> Paths:
        scheme, key = shared
        run = evolve(scheme, jax.random.fold_in(key, chunk), plan.chunk)
        return paths_of(scheme, run, run.log_ratios + run.scores)

    shared = (scheme_of(model, plan), jax.random.fold_in(key, 0))
    by_chunk = map_across_devices(of_chunk, shared, jnp.arange(math.ceil(paths / plan.chunk)), mesh)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:paths], by_chunk)


def sample_paths(model: LevyLiborModel, method: MonteCarlo, mesh: Mesh | None) -> Paths:
    require_paths(method, "simulate")
    numbers = method.paths * model.rate_count * (model.rate_count + 1)
    check_size("simulated rates", numbers, MAX_PATH_NUMBERS, "ask for fewer paths, or pass a PathPayoff to estimate")
    return _paths(model, plan_for(model, method), key_of(method), method.paths, mesh)
