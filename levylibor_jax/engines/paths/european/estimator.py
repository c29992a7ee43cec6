"""From samples to prices with standard errors, in chunks of bounded memory."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from levylibor_jax.claims.scripts import Paths
from levylibor_jax.engines.paths.evolver import Evolver
from levylibor_jax.engines.paths.flows import PathFlows, Sample, path_flows, paths_of
from levylibor_jax.engines.paths.gradients import SAMPLES
from levylibor_jax.engines.paths.plan import Part, Plan, plan_for_parts
from levylibor_jax.engines.paths.sampling import Estimate, mean_and_error, summed_as_asked, summed_by_sample
from levylibor_jax.engines.paths.settings import MonteCarlo, key_of, require_paths
from levylibor_jax.engines.paths.terminal.scheme import Scheme, scheme_of
from levylibor_jax.engines.paths.terminal.stepping import Noise, evolve
from levylibor_jax.model.cascades import FEEDBACK_LIMIT, tail_feedback
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import dynamics_of
from levylibor_jax.runtime.batches import Devices
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.paths import PathRange, Saved, over_paths
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.progress import Progress
from levylibor_jax.runtime.values import array_module, rows_of, to_device, without_derivatives
from levylibor_jax.runtime.workspace import Chunk
from levylibor_jax.support.arrays import altered, safe_sqrt
from levylibor_jax.support.limits import MAX_PATH_NUMBERS, check_size

_PILOT_PATHS = 8192
_ENOUGH_PATHS = 30
_LEAST_GAIN = 4.0  # in variance


class Sampler(eqx.Module):
    """Draws paths once for all its parts."""

    scheme: Scheme
    parts: tuple[PathFlows, ...]

    def samples(self, draws: Draws) -> tuple[list[Sample], Float[Array, " path"]]:
        """With the paths' scores."""
        frozen = [part.frozen for part in self.parts]

        def follow(states: list, step: Array, noise: Noise) -> list:
            return [
                control and control.follow(state, step, noise) for control, state in zip(frozen, states, strict=True)
            ]

        run = evolve(self.scheme, draws, follow, [control and control.start(draws.size) for control in frozen])
        pairs = zip(self.parts, run.followed, strict=True)
        return [part.sample(self.scheme, altered(run, followed=state)) for part, state in pairs], run.score


class ControlFit(NamedTuple):
    coefficients: Float[Array, "item control"]
    centre: Float[Array, "*trade"]  # a rough mean, which keeps the sums of powers small


@program(small=None)
def sampler_of(model: LevyLiborModel, parts: tuple[Part, ...], plan: Plan) -> Sampler:
    scheme = scheme_of(dynamics_of(model), plan)
    frozen_on = scheme if plan.frozen_control else None
    flows = (path_flows(model, part, martingales=plan.martingale_controls, frozen_on=frozen_on) for part in parts)
    return Sampler(scheme, tuple(flows))


def _sums(part: PathFlows, sample: Sample, fit: ControlFit, score: Array, counted: Bool[Array, " path"]) -> dict:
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
        "cascades": jnp.sum(counted & sample.in_cascade, -1),
        "moved": jnp.sum(moved, -1),
        "paid": jnp.sum(counted & (part.total(sample.values) != 0), -1),
    }


@program(small=None)
def sums_of_chunk(sampler: Sampler, fits: list[ControlFit], draws: Draws) -> list[dict]:
    """Each part's sums over some paths."""
    samples, score = sampler.samples(draws)
    by_part = zip(sampler.parts, samples, fits, strict=True)
    return [_sums(part, sample, fit, score, draws.counted) for part, sample, fit in by_part]


def _read_sums(shared: tuple[Sampler, list[ControlFit]], draws: Draws) -> Saved:
    return Saved(sums_of_chunk(*shared, draws))


@program()
def _no_fits(sampler: Sampler) -> list[ControlFit]:
    samples, _ = jax.eval_shape(lambda: sampler.samples(Draws(jax.random.key(0), 0, 0, 2, 2)))
    return [
        ControlFit(
            jnp.zeros((len(sample.values), len(sample.controls))),
            part.total(jnp.zeros((len(sample.values), 1)))[..., 0],
        )
        for part, sample in zip(sampler.parts, samples, strict=True)
    ]


def _safe_coefficients(part: PathFlows, fitted: Array, covariance: Array) -> Array:
    """Where the frozen model follows the paths poorly, its weights are wild, and it would add a bias of its own."""
    both = jnp.stack(part.without_cascades(fitted))
    mixes = jnp.concatenate([-both, jnp.ones_like(both[..., :1])], -1)
    plain, controlled = jnp.einsum("kic,icd,kid->ki", mixes, covariance, mixes)
    return jnp.where((controlled < plain / _LEAST_GAIN)[:, None], both[1], both[0])


def _control_fit(model: LevyLiborModel, part: PathFlows, sums: dict, count: Array) -> ControlFit:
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
    has_cascades = (sums["cascades"] > 0) | (jnp.max(tail_feedback(model)) > FEEDBACK_LIMIT)
    coefficients = jnp.where(
        has_cascades[:, None], _safe_coefficients(part, presumed + fitted, covariance), presumed + fitted
    )
    centre = part.total((mean[:, -1] - jnp.sum(coefficients * mean[:, :-1], -1))[:, None])[..., 0]
    return jax.lax.stop_gradient(ControlFit(coefficients, centre))


@program()
def _control_fits(sampler: Sampler, sums: list[dict], count: Array) -> list[ControlFit]:
    return [
        _control_fit(sampler.scheme.model, part, part_sums, count)
        for part, part_sums in zip(sampler.parts, sums, strict=True)
    ]


@program()
def estimate_of(part: PathFlows, sums: dict, centre: Array, count: Array) -> Estimate:
    found = mean_and_error(sums, centre, count)
    # A price that no path has paid comes from the controls alone, and nothing has tested it.
    untested = (sums["paid"] == 0) & ((jnp.abs(found.price) > 1e-12) | ~part.surely_worthless())
    stderr = jnp.where(untested, jnp.abs(found.price), jnp.maximum(found.stderr, part.least_error()))
    return Estimate(found.price, stderr, found.reliable & ~untested)


def fitted_controls(sampler: Sampler, method: MonteCarlo, chunk: Chunk, devices: Devices = None) -> list[ControlFit]:
    """The controls are fitted on paths of their own, so the estimates are unbiased."""
    sampler = without_derivatives(sampler)
    pilot = PathRange(key_of(method), 1, min(_PILOT_PATHS, max(method.paths, 512)), chunk)
    sums = over_paths(_read_sums, (sampler, _no_fits(sampler)), pilot, devices=devices).sums
    return _control_fits(sampler, sums, pilot.end)


def estimate_parts(
    model: LevyLiborModel, parts: Sequence[Part], method: MonteCarlo, devices: Devices = None, progress: Progress = None
) -> tuple[list[Estimate], int]:
    """All on the same paths, with their count."""
    plan = plan_for_parts(model, method, parts)
    sampler = sampler_of(model, tuple(parts), plan)
    fits = fitted_controls(sampler, method, plan.chunk, devices)
    sums, paths = summed_as_asked(_read_sums, (sampler, fits), method, plan.chunk, devices, progress)
    by_part = zip(without_derivatives(sampler.parts), sums, fits, strict=True)
    return [estimate_of(part, part_sums, fit.centre, float(paths)) for part, part_sums, fit in by_part], paths


def parts_by_sample(model: LevyLiborModel, parts: Sequence[Part], method: MonteCarlo) -> list[np.ndarray]:
    """Their prices, each with a first axis over independent samples of the paths."""
    plan = plan_for_parts(model, method, parts)
    sampler = sampler_of(model, tuple(parts), plan)
    fits = fitted_controls(sampler, method, plan.chunk, None)
    sums, count = summed_by_sample(_read_sums, (sampler, fits), method, plan.chunk)
    by_part = zip(without_derivatives(sampler.parts), sums, fits, strict=True)
    return [
        np.array([estimate_of(part, rows_of(part_sums, sample), fit.centre, count).price for sample in range(SAMPLES)])
        for part, part_sums, fit in by_part
    ]


@program(small=None)
def _whole_paths(scheme: Scheme, draws: Draws) -> Saved:
    run = evolve(scheme, draws)
    paths = paths_of(scheme, run, run.rows.log_ratios + run.rows.scores)
    return Saved(by_path=jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), paths))


def sample_paths(model: LevyLiborModel, method: MonteCarlo, devices: Devices) -> Paths:
    require_paths(method, "simulate")
    numbers = method.paths * model.rate_count * (model.rate_count + 1)
    check_size("simulated rates", numbers, MAX_PATH_NUMBERS, "ask for fewer paths, or pass a PathPayoff to estimate")
    plan = plan_for_parts(model, method)
    wanted = PathRange(key_of(method), 0, method.paths, plan.chunk)
    paths = over_paths(_whole_paths, Evolver.of(model, plan, True).scheme, wanted, devices=devices).by_path
    return to_device(jax.tree.map(lambda x: array_module(x).moveaxis(x, -1, 0), paths))
