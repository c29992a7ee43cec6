"""Paths that are drawn once, and then read by any number of callables, each in a call of its own."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.claims.underlying import Bonds
from levylibor_jax.engines.exercise.problem import ExerciseProblem
from levylibor_jax.engines.exercise.regressors import NodeValues, node_values_of
from levylibor_jax.engines.simulation.evolution import Evolution, Observer, evolve
from levylibor_jax.engines.simulation.portfolios import deflated_bonds
from levylibor_jax.engines.simulation.scheme import Scheme
from levylibor_jax.support.arrays import altered, array_module, rows_of
from levylibor_jax.support.compiler_options import WIDE
from levylibor_jax.support.programs import program


def reads_every_rate(problem: ExerciseProblem) -> bool:
    """Otherwise the bonds are all that it needs."""
    return any(part is not None for part in (problem.nodes.switching, problem.nodes.opposition, problem.regressors))


@program("size", "reach", "with_rates", effort=WIDE, small=None)
def drawn_paths(scheme: Scheme, key: Array, chunk: Array, size: int, reach: int, with_rates: bool) -> Evolution:
    """It observes the deflated bonds of the first `reach` periods."""

    def read(_: None, row: Evolution) -> Array:
        return deflated_bonds(row.growths, row.variations, row.log_ratios, reach)

    run = evolve(scheme, jax.random.fold_in(key, chunk), size, observer=Observer(read, None, today=False))
    return run if with_rates else altered(run, rates=None, growths=None, variations=None)


def as_reader(problem: ExerciseProblem) -> ExerciseProblem:
    """Without what only draws paths, which makes it quicker to hand to a program."""
    model = altered(problem.scheme.model, factors=(), loadings=None)
    return altered(problem, scheme=altered(problem.scheme, model=model, steps=None, laws={}))


def within_reach(bonds: Bonds, reach: int) -> Array:
    """As holdings of the bonds that `drawn_paths` observes."""
    return array_module(bonds).concatenate([bonds.held[..., : reach + 1], bonds.between[..., :reach]], -1)


def values_on(problem: ExerciseProblem, run: Evolution) -> NodeValues:
    """For a batch of one trade, on paths from `drawn_paths`."""
    nodes = rows_of(problem.nodes, 0)
    held, between = jnp.split(nodes.holdings, [problem.scheme.model.rate_count + 1], -1)
    holdings = within_reach(Bonds(held, between), run.observed.shape[1] // 2)
    today = jnp.sum(held[0], -1, keepdims=True)
    later = jax.lax.map(lambda step: holdings[step + 1] @ run.observed[step], jnp.maximum(nodes.step, 0))
    values = node_values_of(problem, run, nodes, jnp.where(nodes.step[:, None, None] < 0, today, later))
    return jax.tree.map(lambda x: x[None], values)
