"""Paths that are drawn once and read by any number of trades, and the way of a gradient back through them."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from levylibor_jax.engines.paths.plan import Plan
from levylibor_jax.engines.paths.terminal.evolution import Evolution
from levylibor_jax.engines.paths.terminal.scheme import Scheme, scheme_of
from levylibor_jax.engines.paths.terminal.stepping import evolve
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import dynamics_of, with_dates_held
from levylibor_jax.runtime.compiler_options import QUICK, WIDE
from levylibor_jax.runtime.draws import Draws
from levylibor_jax.runtime.programs import program
from levylibor_jax.support.arrays import AnyArray, Tree, altered

# A cotangent of what trades read: the paths, and the model in the evolver's `reader`.
Cotangent = tuple[Evolution, LevyLiborModel]


class Evolver(eqx.Module):
    """Draws chunks of paths. Each trade then reads them in a program of its own, which trades of its kind share."""

    scheme: Scheme
    saves_rates: bool = eqx.field(static=True)  # which users' functions of the path read

    @classmethod
    def of(cls, model: LevyLiborModel, plan: Plan, saves_rates: bool) -> "Evolver":
        return cls(_scheme(dynamics_of(model), plan), saves_rates)

    @property
    def reader(self) -> Scheme:
        """The scheme without what only draws paths, which makes it quicker to hand to a program."""
        model = altered(self.scheme.model, factors=(), loadings=None)
        return altered(self.scheme, model=model, steps=None, laws={})

    def paths(self, draws: Draws) -> Evolution:
        return _drawn(self, draws)

    def paths_for_gradient(self, draws: Draws) -> tuple[Evolution, Callable[..., Scheme]]:
        """The paths, and a function that takes a cotangent of what is read back to the scheme.

        Its second argument is the last step that is read, or else infinity.
        """
        run, residuals = _drawn_with_residuals(self, draws)
        return run, functools.partial(_pulled_to_scheme, self, draws, residuals)


_scheme = program(effort=QUICK, small=None)(scheme_of)


@program(effort=WIDE, small=None)
def _drawn(evolver: Evolver, draws: Draws) -> Evolution:
    run = evolve(evolver.scheme, draws)
    unread = ("growths", "variations") if evolver.saves_rates else ("growths", "variations", "rates", "log_ratios")
    return altered(run, rows=run.rows._replace(**dict.fromkeys(unread)))  # type: ignore[arg-type]


def _with_pull_back(evolver: Evolver, draws: Draws) -> tuple[Evolution, Any]:
    return eqx.filter_vjp(lambda scheme: _drawn(altered(evolver, scheme=scheme), draws), evolver.scheme)


@program(effort=WIDE, small=None)
def _drawn_with_residuals(evolver: Evolver, draws: Draws) -> tuple[Evolution, list[Array | None]]:
    """The paths, with those residuals of the backward pass that differ from path to path."""
    run, pull_back = _with_pull_back(evolver, draws)
    return run, [x if x.ndim > 1 and x.shape[-1] == draws.size else None for x in jax.tree.leaves(pull_back)]


@program(effort=WIDE, small=None)
def _pulled_to_scheme(
    evolver: Evolver, draws: Draws, residuals: list[Array | None], cotangent: Cotangent, last_step: AnyArray
) -> Scheme:
    # The backward pass skips a step of no length.
    steps = evolver.scheme.steps
    durations = jnp.where(jnp.arange(steps.duration.size) <= last_step, steps.duration, 0.0)
    evolver = altered(evolver, scheme=altered(evolver.scheme, steps=altered(steps, duration=durations)))
    # A stored program cannot return a function, so it is traced again. XLA drops that forward pass, which is unread.
    leaves, structure = jax.tree.flatten(_with_pull_back(evolver, draws)[1])
    leaves = [leaf if kept is None else kept for leaf, kept in zip(leaves, residuals, strict=True)]
    in_paths, in_reader = cotangent
    (in_scheme,) = jax.tree.unflatten(structure, leaves)(in_paths)
    in_reader = altered(in_reader, factors=jax.tree.map(lambda _: None, in_scheme.model.factors))
    return altered(in_scheme, model=eqx.apply_updates(in_scheme.model, in_reader))


def value_and_cotangents(
    objective: Callable[[Tree, Scheme, Evolution], Array], trade_terms: Tree, reader: Scheme, run: Evolution
) -> tuple[Array, Tree, Cotangent]:
    """Differentiate objective(own, reader, run) in what is a trade's own, and in what all trades read."""

    def of_all(inputs: tuple) -> Array:
        trade_terms, (run, model) = inputs
        return objective(trade_terms, altered(reader, model=with_dates_held(model)), run)

    value, (in_own, shared) = eqx.filter_value_and_grad(of_all)((trade_terms, (run, reader.model)))
    return value, in_own, shared
