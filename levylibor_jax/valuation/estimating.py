"""The verbs that simulate."""

import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.claims.claim import Claim
from levylibor_jax.claims.coupon_blocks import linear_values
from levylibor_jax.claims.rights import Exercises
from levylibor_jax.claims.scripts import Paths
from levylibor_jax.engines.checks import check_method, check_resolved
from levylibor_jax.engines.exercise.batches import Batch, batches_of, shares_paths
from levylibor_jax.engines.exercise.estimator import WIDE_SHARE, ExerciseEstimate, estimate_rights, with_host
from levylibor_jax.engines.exercise.pilot import with_rules
from levylibor_jax.engines.fourier.method import Fourier
from levylibor_jax.engines.simulation.estimator import Estimate, estimate_parts, sample_paths
from levylibor_jax.engines.simulation.plan import Part, Plan, plan_for
from levylibor_jax.engines.simulation.settings import MonteCarlo, key_of
from levylibor_jax.model.libor import LevyLiborModel, check_model
from levylibor_jax.model.movable import movable, pillar_curve
from levylibor_jax.model.own_drivers import for_compiling
from levylibor_jax.model.term_structure import undated
from levylibor_jax.model.validity import check_traced
from levylibor_jax.support.arrays import BP, AnyArray, altered, array_module, is_traced, summed_to
from levylibor_jax.support.batches import Devices, device_mesh
from levylibor_jax.support.errors import warn
from levylibor_jax.support.progress import Progress, part_of, progress_bar
from levylibor_jax.support.promotion import usual_promotion
from levylibor_jax.support.traced_checks import collecting_checks, voided
from levylibor_jax.trades.book import Book, by_trade, claims_of
from levylibor_jax.trades.legs import Priceable
from levylibor_jax.valuation.adjusting import Adjuster, Hedge
from levylibor_jax.valuation.beyond import Flags, trades_beyond, warn_of_beyond
from levylibor_jax.valuation.fits import Fit, model_of
from levylibor_jax.valuation.marking import as_mark, hedges_by_claim
from levylibor_jax.valuation.routing import Method, fast_method, fast_values, mark_needs_simulation

DEFAULT_SIMULATION = MonteCarlo()
_BY_DATE = ("exercise_times", "exercise_chance", "boundary")


@usual_promotion()
def estimate(
    model: LevyLiborModel | Fit,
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

    With a fit in the place of the model it is the mark. Caps and swaptions are then not simulated, and have no error.
    """
    check_method(method, MonteCarlo)
    claims = claims_of(product, model_of(model))
    if isinstance(model, Fit):
        found, _, beyond, _ = marks_of_claims(model, claims, method, method, device_mesh(devices), progress)
        warn_of_beyond(beyond)
    else:
        found = simulated_claims(model, claims, method, device_mesh(devices), progress).estimates
    if not isinstance(product, Book):
        return found[0]
    xp = array_module(found)
    price = by_trade(product, [own.price for own in found])
    stderr = abs(by_trade(product, [own.stderr for own in found]))
    return Estimate(price, stderr, jax.device_put(xp.concatenate([xp.ravel(own.reliable) for own in found])))


def simulated_parts(claim: Claim) -> tuple[Part, ...]:
    return (*claim.options, *claim.scripts)


def _shared_plan(
    model: LevyLiborModel, parts: Sequence[Part], rights: Sequence[Exercises], method: MonteCarlo
) -> Plan | None:
    """To a standard error, callables run apart from the other parts, as they take other rates and counts of paths."""
    parts = () if method.stderr is not None else parts
    return plan_for(model, method, parts, rights) if rights and shares_paths(model, parts, rights) else None


def batches_with_rules(model: LevyLiborModel, claims: Sequence[Claim], method: MonteCarlo) -> list[Batch]:
    """Of the callables among the claims, on the paths that `simulated_claims` gives them."""
    model = for_compiling(model)
    parts = [part for claim in claims for part in simulated_parts(claim)]
    if not (rights := [right for claim in claims for right in claim.rights]):
        return []
    batches = batches_of(model, rights, method, _shared_plan(model, parts, rights, method))
    with progress_bar("Fitting exercise rules") as report:
        return with_rules(model, batches, method, report)


class Simulated(NamedTuple):
    estimates: list[Estimate]  # one for each claim
    paths: int  # the most that any has taken


class MarkedClaims(NamedTuple):
    estimates: list[Estimate]  # one for each claim
    hedges: list[Hedge]
    beyond: Flags
    paths: int


def marks_of_claims(
    fit: Fit,
    claims: Sequence[Claim],
    method: Method,
    simulation: MonteCarlo,
    mesh: Mesh | None = None,
    progress: Progress = None,
) -> MarkedClaims:
    model = fit.model
    marked = fit._marked(fast_method(method))
    places = [number for number, claim in enumerate(claims) if mark_needs_simulation(claim, method)]
    found = {
        number: _without_error(fast_values(model, claim, marked, mesh))
        for number, claim in enumerate(claims)
        if number not in places
    }
    hedges: list[Hedge] = []
    paths = 0
    if drawn := [claims[number] for number in places]:
        batches = batches_with_rules(model, drawn, simulation)
        adjuster = Adjuster(movable(model, pillar_curve(model, None)), fit._marked(Fourier()), simulation, False)
        hedges = [hedge._replace(claim=places[hedge.claim]) for hedge, _ in adjuster.hedges(drawn, batches)]
        by_claim = hedges_by_claim(hedges, len(claims))
        simulated, paths = simulated_claims(model, drawn, simulation, mesh, progress, batches)
        for number, own in zip(places, simulated, strict=True):
            found[number] = as_mark(model, claims[number], own, by_claim[number], adjuster.marked)
    estimates = [found[number] for number in range(len(claims))]
    return MarkedClaims(estimates, hedges, trades_beyond(fit, marked.method, claims, hedges), paths)


def _without_error(price: Array) -> Estimate:
    return Estimate(price, *(np.broadcast_to(x, price.shape) for x in (0.0, True)))  # type: ignore[arg-type]


def simulated_claims(
    model: LevyLiborModel,
    claims: Sequence[Claim],
    method: MonteCarlo,
    mesh: Mesh | None = None,
    progress: Progress = None,
    batches: Sequence[Batch] | None = None,
) -> Simulated:
    """`batches` are those of `batches_with_rules`, if that has been called."""
    with_index = altered(for_compiling(model), index=model.index)
    model = undated(with_index)
    parts = [part for claim in claims for part in simulated_parts(claim)]
    rights = [right for claim in claims for right in claim.rights]
    of_parts: list[Estimate] = []
    of_rights = None
    counts = [0, 0]
    stages = bool(parts) + bool(rights)
    with collecting_checks() as checks:
        batches = batches or batches_with_rules(model, claims, method)
        with progress_bar("Simulating", progress) as report:
            if parts:
                plan = _shared_plan(model, parts, rights, method) if method.stderr is None else None
                plan = plan or plan_for(model, method, parts)
                by_part = _for_each_part(method, claims)
                of_parts, counts[0] = estimate_parts(
                    model, parts, plan, key_of(method), by_part, mesh, part_of(report, 0, stages)
                )
            if rights:
                last_stage = part_of(report, stages - 1, stages)
                of_rights, counts[1] = estimate_rights(with_index, rights, batches, method, mesh, last_stage)

    found = []
    first = 0
    for claim in claims:
        linear = np.zeros(()) if claim.linear is None else linear_values(model, claim.linear)
        if of_rights is not None and claim.rights:
            rows = slice(first, first + len(claim.rights))
            own = _of_callables(claim, linear, jax.tree.map(operator.itemgetter(rows), of_rights))
            first = rows.stop
        else:
            own = _summed(claim, linear, [of_parts.pop(0) for _ in simulated_parts(claim)])
        found.append(_voided(own, claim.passed & checks.all_passed()))
        check_resolved(found[-1].price, "The simulation", "widen the density, and check that the payoff is finite")
    _warn_of_doubts(found, method)
    return Simulated(found, max(counts))


def _for_each_part(method: MonteCarlo, claims: Sequence[Claim]) -> MonteCarlo:
    """The errors of a claim's parts are added, so each may have only its share."""
    if method.stderr is None:
        return method
    return altered(method, stderr=method.stderr / max(len(simulated_parts(claim)) for claim in claims))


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


def _warn_of_doubts(found: list[Estimate], method: MonteCarlo) -> None:
    if method.stderr is not None and not method._draws_every_path:
        _warn(
            [np.asarray(result.stderr) > method.stderr * (1 + 1e-9) for result in found],
            f"The standard error is still over {method.stderr / BP:g} bp of notional for {{}} prices (see .stderr), "
            f"with at most {method.paths:,} paths. Allow more paths, or ask for less.",
        )
    _warn(
        [~array_module(result).asarray(result.reliable) for result in found],
        "The standard error is unreliable for {} prices (see .reliable): rare paths dominate. "
        "Use more paths, or temper the right tail.",
    )
    _warn(
        [result.wide_gap for result in found if isinstance(result, ExerciseEstimate)],
        f"The bounds are over {WIDE_SHARE:.1%} of the right's value apart for {{}} callables (see .wide_gap). "
        "Give the rule more paths or better regressors, or the dual bound more inner paths.",
    )


def _warn(flags: list[AnyArray], text: str) -> None:
    if not is_traced(flags) and (count := sum(np.sum(np.asarray(x)) for x in flags)):
        warn(text.format(f"{count} of {sum(map(np.size, flags))}"))


@usual_promotion()
def simulate(model: LevyLiborModel, method: MonteCarlo, *, devices: Devices = None) -> Paths:
    """Paths of all rates on all tenor dates. They are held in memory; `estimate` needs none kept."""
    check_model(model)
    check_method(method, MonteCarlo)
    with collecting_checks() as checks:
        check_traced(model)
        paths = sample_paths(for_compiling(model), method, device_mesh(devices))
    paths = jax.tree.map(lambda x: voided(x, checks.all_passed()), paths)
    check_resolved(paths.deflators, "The simulation", "widen the density")
    return paths
