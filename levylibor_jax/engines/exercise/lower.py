"""The value of following an exercise rule on fresh paths, and its gradient."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.engines.exercise.batches import simulate_nodes
from levylibor_jax.engines.exercise.problem import ExerciseProblem
from levylibor_jax.engines.exercise.regressors import NodeValues
from levylibor_jax.engines.exercise.rule import Decisions, Rule, decisions_of, outcome
from levylibor_jax.engines.exercise.shared_paths import values_on
from levylibor_jax.engines.simulation.evolution import Evolution
from levylibor_jax.engines.simulation.flows import next_bond
from levylibor_jax.engines.simulation.portfolios import deflated_bank
from levylibor_jax.support.batches import map_across_devices
from levylibor_jax.support.compiler_options import WIDE
from levylibor_jax.support.programs import program


def decisions(problem: ExerciseProblem, rules: Rule, seen: NodeValues) -> Decisions:
    nodes = problem.nodes
    return jax.vmap(functools.partial(decisions_of, with_flows=nodes.switching is not None))(rules, seen, nodes.allowed)


def _gaps(
    problem: ExerciseProblem, fit: tuple[Rule, Array], run: Evolution, seen: NodeValues
) -> tuple[Array, Array, Decisions]:
    """Each path's hedged value less the rough price. The score carries the jump intensities' derivatives."""
    decided = decisions(problem, fit[0], seen)
    values, stops = jax.vmap(outcome)(seen, decided)
    return (values - fit[1][:, None]) * jnp.exp(run.scores[-1]), stops, decided


def _sums(problem: ExerciseProblem, fit: tuple[Rule, Array], run: Evolution, seen: NodeValues, live: Array) -> dict:
    """Over the first `live` paths of a chunk."""
    counted = 1.0 * (jnp.arange(run.scores.shape[-1]) < live)
    gaps, stops, decided = _gaps(problem, fit, run, seen)
    # The gaps alone have derivatives, in one array: JAX 0.10 cannot transpose a scan that has an unused output.
    scheme, run, seen, decided = jax.lax.stop_gradient((problem.scheme, run, seen, decided))
    bank = counted * deflated_bank(scheme.model, run.last)
    found = {
        "gap": jnp.stack([gaps**power @ counted for power in (1, 2, 4)]),
        "bonds": [next_bond(scheme, run) ** power @ counted for power in (1, 2)],
        "stops": stops @ bank,
        "bank": jnp.sum(bank),
    }
    if problem.nodes.switching is None:
        return found
    # Against the rule's own payoff on the same paths, which leaves less noise.
    lapse = seen.lapse[:, None]
    taken = lapse + jnp.sum(jnp.where(stops, decided.payoffs - lapse, 0.0), 1, keepdims=True)
    return found | {
        "alone": (jnp.where(decided.alone, seen.payoffs, lapse) - taken) @ counted,
        "lapse": (lapse - taken)[:, 0] @ counted,
    }


@program(effort=WIDE, small=None)
def sums_on(problem: ExerciseProblem, fit: tuple[Rule, Array], run: Evolution, live: Array) -> dict:
    """On paths from `drawn_paths`."""
    return _sums(problem, fit, run, values_on(problem, run), live)


@program("size", "mesh", small=None)
def chunk_sums(
    problem: ExerciseProblem,
    fit: tuple[Rule, Array],
    key: Array,
    chunks: Array,
    paths: Array,
    size: int,
    mesh: Mesh | None,
) -> dict:
    """The same in one program that draws its own paths, which can be differentiated or split over devices."""

    def sums(shared: tuple, chunk: Array) -> dict:
        problem, fit, key, paths = shared
        return _sums(problem, fit, *simulate_nodes(problem, jax.random.fold_in(key, chunk), size), paths - chunk * size)

    by_chunk = map_across_devices(sums, (problem, fit, key, paths), chunks, mesh)
    return jax.tree.map(lambda x: jnp.sum(x, 0), by_chunk)


@program("size", effort=WIDE, small=None)
def chunk_gradient(
    problem: ExerciseProblem, fit: tuple[Rule, Array], sizes: Array, key: Array, chunk: Array, size: int
) -> tuple[Array, ExerciseProblem]:
    """Of the mean of some positions' values. The rule is held fixed: an optimal one has no first-order effect."""

    steady = fit[0]._replace(hedge=fit[0].steady_hedge), fit[1]

    def total(problem: ExerciseProblem) -> Array:
        gaps = _gaps(problem, steady, *simulate_nodes(problem, jax.random.fold_in(key, chunk), size))[0]
        return sizes @ (fit[1] + jnp.mean(gaps, -1))

    return eqx.filter_value_and_grad(total)(problem)
