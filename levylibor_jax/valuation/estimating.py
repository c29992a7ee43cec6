"""The verbs that simulate."""

import operator
import warnings
from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.linear import linear_values
from levylibor_jax.claims.scripts import Paths
from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.exercise.batches import shares_paths
from levylibor_jax.engines.exercise.estimator import WIDE_SHARE, ExerciseEstimate, estimate_rights, with_host
from levylibor_jax.engines.simulation.estimator import Estimate, estimate_parts, sample_paths
from levylibor_jax.engines.simulation.plan import Part, plan_for
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.model.term_structure import rates_only
from levylibor_jax.support.arrays import AnyArray, array_module, is_traced, summed_to
from levylibor_jax.support.batches import Devices, device_mesh
from levylibor_jax.support.errors import AccuracyWarning
from levylibor_jax.support.progress import Progress, part_of, progress_bar
from levylibor_jax.support.traced_checks import collecting_checks, voided
from levylibor_jax.trades.book import Book, by_trade, claims_of
from levylibor_jax.trades.legs import Priceable

DEFAULT_SIMULATION = MonteCarlo()
_BY_DATE = ("exercise_times", "exercise_chance", "boundary")


def estimate(
    model: LevyLiborModel,
    product: Priceable | Book,
    method: MonteCarlo = DEFAULT_SIMULATION,
    *,
    devices: Devices = None,
    progress: Progress = None,
) -> Estimate:
    """The simulated price with its standard error. Warns where that error is itself unreliable.

    For a callable it is an `ExerciseEstimate`, and it warns too if the bounds are far apart. A book's trades share
    their paths. `progress` is called with the share that is done; by default a long run shows a bar on a terminal.
    The result does not depend on the number of `devices`.
    """
    check_model(model)
    check_method(method, MonteCarlo)
    claims = claims_of(product, model)
    found = estimates_of(model, claims, method, device_mesh(devices), progress)
    if not isinstance(product, Book):
        return found[0]
    xp = array_module(found)
    price = by_trade(product, claims, [own.price for own in found])
    stderr = abs(by_trade(product, claims, [own.stderr for own in found]))
    return Estimate(price, stderr, jax.device_put(xp.concatenate([xp.ravel(own.reliable) for own in found])))


def simulated_parts(claim: Claim) -> tuple[Part, ...]:
    return (*claim.options, *claim.scripts)


def estimates_of(
    model: LevyLiborModel,
    claims: Sequence[Claim],
    method: MonteCarlo,
    mesh: Mesh | None = None,
    progress: Progress = None,
) -> list[Estimate]:
    """One for each claim."""
    model = for_compiling(model)
    parts = [part for claim in claims for part in simulated_parts(claim)]
    rights = [right for claim in claims for right in claim.rights]
    of_parts = []
    of_rights = None
    stages = bool(parts) + bool(rights)
    with collecting_checks() as checks, progress_bar("Simulating", progress) as report:
        shared = plan_for(model, method, parts, rights) if stages and shares_paths(model, parts, rights) else None
        if parts:
            plan = shared or plan_for(model, method, parts)
            of_parts = estimate_parts(
                model, parts, plan, key_of(method), method.paths, mesh, part_of(report, 0, stages)
            )
        if rights:
            of_rights = estimate_rights(model, rights, method, shared, mesh, part_of(report, stages - 1, stages))

    found = []
    first = 0
    for claim in claims:
        linear = np.zeros(()) if claim.linear is None else linear_values(rates_only(model), claim.linear)
        if of_rights is not None and claim.rights:
            rows = slice(first, first + len(claim.rights))
            own = _of_callables(claim, linear, jax.tree.map(operator.itemgetter(rows), of_rights))
            first = rows.stop
        else:
            own = _summed(claim, linear, [of_parts.pop(0) for _ in simulated_parts(claim)])
        found.append(_voided(own, claim.passed & checks.all_passed()))
        check_resolved(found[-1].price, "The simulation", "widen the density, and check that the payoff is finite")
    _warn_of_doubts(found)
    return found


def _summed(claim: Claim, linear: AnyArray, parts: list[Estimate]) -> Estimate:
    """The errors of several parts are added, which bounds that of their sum."""
    price = summed_to(claim.shape, [part.price for part in parts] + [linear] * (claim.linear is not None))
    stderr = summed_to(claim.shape, [part.stderr for part in parts] or [np.zeros(())])
    if len(parts) == 1 and parts[0].reliable.shape == claim.shape:
        return Estimate(price, stderr, parts[0].reliable)
    xp = array_module(price)
    reliable = xp.isfinite(xp.asarray(price))
    for part in parts:
        reliable = reliable & xp.asarray(part.reliable)
    return Estimate(price, stderr, jax.device_put(reliable))


def _of_callables(claim: Claim, linear: AnyArray, flat: ExerciseEstimate) -> Estimate:
    needed = [right.swaps.needed for right in claim.rights]
    dates = max(live.size if is_traced(live) else live.sum() for live in needed)
    columns = vars(flat) | {name: getattr(flat, name)[:, :dates] for name in _BY_DATE}
    shaped = ExerciseEstimate(**{name: x.reshape(claim.shape + x.shape[1:]) for name, x in columns.items()})
    return jax.device_put(with_host(shaped, array_module(shaped, linear).asarray(linear)))


def _voided(result: Estimate, passed: Array | bool) -> Estimate:
    if passed is True:
        return result

    def void(x: Array) -> Array:
        fine = passed if x.ndim == result.price.ndim else array_module(passed).asarray(passed)[..., None]
        return x & fine if x.dtype == bool else voided(x, fine)

    return jax.tree.map(void, result)


def _warn_of_doubts(found: list[Estimate]) -> None:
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


def _warn(flags: list[Array], text: str) -> None:
    if not is_traced(flags) and (count := sum(np.sum(np.asarray(x)) for x in flags)):
        warnings.warn(text.format(f"{count} of {sum(map(np.size, flags))}"), AccuracyWarning, stacklevel=5)


def simulate(model: LevyLiborModel, method: MonteCarlo, *, devices: Devices = None) -> Paths:
    """Paths of all rates on all tenor dates. They are held in memory; `estimate` needs none kept."""
    check_model(model)
    check_method(method, MonteCarlo)
    with collecting_checks() as checks:
        paths = sample_paths(for_compiling(model), method, device_mesh(devices))
    paths = jax.tree.map(lambda x: voided(x, checks.all_passed()), paths)
    check_resolved(paths.deflators, "The simulation", "widen the density")
    return paths
