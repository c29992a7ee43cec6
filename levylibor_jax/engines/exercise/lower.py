"""The value of following an exercise rule on fresh paths, and its gradient."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array

from levylibor_jax.engines.exercise.batches import sighted
from levylibor_jax.engines.exercise.regressors import Sightings
from levylibor_jax.engines.exercise.rule import Decisions, Rule, decisions_of, outcome
from levylibor_jax.engines.exercise.watch import Watch
from levylibor_jax.engines.simulation.evolution import Evolution, relative_growth
from levylibor_jax.engines.simulation.samplers import next_bond
from levylibor_jax.support.batches import map_across_devices
from levylibor_jax.support.programs import program


def decisions(watch: Watch, rules: Rule, seen: Sightings) -> Decisions:
    looks = watch.looks
    return jax.vmap(functools.partial(decisions_of, with_flows=looks.flows is not None))(rules, seen, looks.exercisable)


def _gaps(watch: Watch, fit: tuple[Rule, Array], run: Evolution, seen: Sightings) -> tuple[Array, Array, Decisions]:
    """Each path's hedged value less the rough price. The score carries the jump intensities' derivatives."""
    decided = decisions(watch, fit[0], seen)
    values, stops = jax.vmap(outcome)(seen, decided)
    return (values - fit[1][:, None]) * jnp.exp(run.scores[-1]), stops, decided


@program("size", "mesh", small=None)
def chunk_sums(watch: Watch, fit: Any, key: Array, chunks: Array, paths: Array, size: int, mesh: Mesh | None) -> dict:
    def sums(shared: tuple, chunk: Array) -> dict:
        watch, fit, key, paths = shared
        run, seen = sighted(watch, jax.random.fold_in(key, chunk), size)
        counted = 1.0 * (chunk * size + jnp.arange(size) < paths)
        gaps, stops, decided = _gaps(watch, fit, run, seen)
        run, seen = jax.lax.stop_gradient((run, seen))
        bank = counted * jnp.prod(relative_growth(watch.scheme.model, run.last.rates), 0) * jnp.exp(run.log_ratios[-1])
        found = {
            "gap": [gaps**power @ counted for power in (1, 2, 4)],
            "bonds": [next_bond(watch.scheme, run) ** power @ counted for power in (1, 2)],
            "stops": stops @ bank,
            "bank": jnp.sum(bank),
        }
        if watch.looks.flows is None:
            return found
        # Against the rule's own payoff on the same paths, which leaves less noise.
        lapse = seen.lapse[:, None]
        taken = lapse + jnp.sum(jnp.where(stops, seen.payoffs - lapse, 0.0), 1, keepdims=True)
        return found | {
            "alone": (jnp.where(decided.alone, seen.payoffs, lapse) - taken) @ counted,
            "lapse": (lapse - taken)[:, 0] @ counted,
        }

    by_chunk = map_across_devices(sums, (watch, fit, key, paths), chunks, mesh)
    return jax.tree.map(lambda x: jnp.sum(x, 0), by_chunk)


@program("size", small=None)
def chunk_gradient(watch: Watch, fit: Any, sizes: Array, key: Array, chunk: Array, size: int) -> tuple[Array, Watch]:
    """Of the mean of some positions' values. The rule is held fixed: an optimal one has no first-order effect."""

    steady = fit[0]._replace(hedge=fit[0].steady_hedge), fit[1]

    def total(watch: Watch) -> Array:
        gaps = _gaps(watch, steady, *sighted(watch, jax.random.fold_in(key, chunk), size))[0]
        return sizes @ (fit[1] + jnp.mean(gaps, -1))

    return eqx.filter_value_and_grad(total)(watch)
