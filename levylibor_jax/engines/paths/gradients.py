"""From a simulation's cotangents, by sample, to the gradient in the model."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from levylibor_jax.engines.gradient import Gradient
from levylibor_jax.engines.paths.plan import Plan, aged
from levylibor_jax.engines.paths.terminal.scheme import Scheme, scheme_of
from levylibor_jax.model.libor import LevyLiborModel
from levylibor_jax.model.movable import dynamics_of, gradient_from, with_dates_held
from levylibor_jax.model.term_structure import TermStructure
from levylibor_jax.runtime.blocks import added
from levylibor_jax.runtime.compiler_options import QUICK
from levylibor_jax.runtime.programs import program
from levylibor_jax.runtime.values import rows_of
from levylibor_jax.support.arrays import AnyArray, filled_up

SAMPLES = 16


def pull_back_of(prepare: Callable[..., Any]) -> Callable[..., Any]:
    """Make a program that takes samples of a cotangent of prepare(moved, *terms) back to `moved`.

    It is called as (moved, terms, cotangents). No Greek moves a date.
    """

    def pulled_back(moved: Any, terms: tuple, cotangents: Any) -> Any:
        def prepared(moved: Any) -> Any:
            return eqx.filter(prepare(with_dates_held(moved), *terms), eqx.is_inexact_array)

        return jax.vmap(jax.vjp(prepared, moved)[1])(cotangents)[0]

    pulled_back.__name__ = f"{prepare.__name__}_pulled_back"
    pulled_back.__module__ = prepare.__module__
    on_all_samples = program(effort=QUICK)(pulled_back)

    def on_any_samples(moved: Any, terms: tuple, cotangents: Any) -> Any:
        count = len(jax.tree.leaves(cotangents)[0])
        return rows_of(on_all_samples(moved, terms, filled_up(cotangents, SAMPLES)), slice(count))

    return on_any_samples


@pull_back_of
def _aged_scheme(moved: tuple[LevyLiborModel, Array], plan: Plan) -> Scheme:
    model, now = moved
    return scheme_of(model, aged(plan, now))


def gradient_in_model(
    model: LevyLiborModel, plan: Plan, value: AnyArray, in_scheme: Scheme, in_rates: Sequence[TermStructure]
) -> Gradient:
    """`model` is as `movable` gives it, and `in_rates` are what the trades' own terms add."""
    in_dynamics, ageing = _aged_scheme((dynamics_of(model), np.zeros(())), (plan,), in_scheme)
    return Gradient(value, gradient_from(model, added(in_rates), in_dynamics), ageing)
