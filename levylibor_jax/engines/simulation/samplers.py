"""Deflated payoffs on a chunk of paths, with the controls that go with them."""

import abc
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from levylibor_jax.engines.freezing import FEEDBACK_LIMIT, tail_feedback
from levylibor_jax.engines.simulation.evolution import Scheme, deflators_of, evolve
from levylibor_jax.engines.simulation.frozen_control import FrozenControl, frozen_control
from levylibor_jax.model.term_structure import DATE_TOLERANCE
from levylibor_jax.products.paths import PathPayoff, Paths
from levylibor_jax.products.swaps import Options, annuity_and_rate, leg_weights
from levylibor_jax.support.arrays import pad_last
from levylibor_jax.support.errors import InputError


class Sample(eqx.Module):
    values: Float[Array, "item path"]
    controls: list[Float[Array, "#item path"]]  # each of mean 0
    bonds: Float[Array, "date path"]  # each deflator over its mean, less 1
    score: Float[Array, " path"]


class Sampler(eqx.Module):
    scheme: Scheme

    @abc.abstractmethod
    def sample(self, key: Array, paths: int) -> Sample: ...

    @abc.abstractmethod
    def total(self, values: Array) -> Float[Array, "... path"]:
        """The products' values from those of the items."""

    def presumed(self, shape: tuple[int, ...]) -> Float[Array, "item control"]:
        """The controls' coefficients where too few paths tell them."""
        return jnp.zeros(shape)

    def guarded(self, coefficients: Float[Array, "item control"]) -> Array:
        """The controls' coefficients to use, given those of least variance."""
        return coefficients

    def surely_worthless(self) -> Array:
        """Whether a price of 0, when no path has paid, can be believed."""
        return jnp.array(False)


def _as_paths(scheme: Scheme, rates: Array, log_ratios: Array) -> Paths:
    return Paths(jnp.moveaxis(rates, -1, 0), deflators_of(scheme.model, rates, log_ratios).T)


def draw_paths(scheme: Scheme, key: Array, paths: int) -> Paths:
    run = evolve(scheme, key, paths)
    return _as_paths(scheme, run.rates, run.log_ratios + run.scores)


class OptionSampler(Sampler):
    options: Options
    frozen: FrozenControl | None
    martingales: bool = eqx.field(static=True)

    def sample(self, key: Array, paths: int) -> Sample:
        model, swaps = self.scheme.model, self.options.swaps
        following = () if self.frozen is None else (self.frozen.follow, self.frozen.start(paths))
        run = evolve(self.scheme, key, paths, *following)
        deflators = deflators_of(model, run.rates, run.log_ratios)
        annuity, floating = (leg * deflators[swaps.expiry] for leg in self._legs(run.rates))
        which, strike, sign = self._items()
        values = jnp.maximum(sign[:, None] * (floating[which] - strike[:, None] * annuity[which]), 0.0)
        mean_annuity, rate = annuity_and_rate(model, swaps)
        controls = []
        if self.martingales:
            controls += [(annuity - mean_annuity[:, None])[which], (floating - rate[:, None] * annuity)[which]]
        if self.frozen is not None:
            controls += self.frozen.controls(run.followed, run.log_ratios[swaps.expiry], which, strike - rate[which])
        return Sample(values, controls, deflators / model.discounts[: len(deflators), None] - 1, run.scores[-1])

    def _items(self) -> list[Array]:
        options = self.options
        return [jnp.broadcast_to(x, options.shape).ravel() for x in (options.which, options.strike, options.sign)]

    def presumed(self, shape: tuple[int, ...]) -> Array:
        if self.frozen is None:
            return jnp.zeros(shape)
        annuity = annuity_and_rate(self.scheme.model, self.options.swaps)[0]
        return jnp.zeros(shape).at[:, -3].set(annuity[self._items()[0]])

    def guarded(self, coefficients: Array) -> Array:
        """Cascades of jumps hold much of a call's value and are seldom drawn. A put pays nothing on them, so
        where they can happen a call is priced as the put plus the swap, and no other control is used."""
        if not self.martingales:
            return coefficients
        model, (which, strike, sign) = self.scheme.model, self._items()
        swap = jnp.stack([annuity_and_rate(model, self.options.swaps)[1][which] - strike, jnp.ones_like(strike)], -1)
        parity = pad_last(jnp.where(sign[:, None] > 0, swap, 0.0), 0, coefficients.shape[1] - 2)
        return jnp.where(jnp.max(tail_feedback(model)) > FEEDBACK_LIMIT, parity, coefficients)

    def surely_worthless(self) -> Array:
        live = self.scheme.model.tenor[self.options.swaps.expiry][self._items()[0]] > DATE_TOLERANCE
        return (self.total(live[:, None])[..., 0] == 0) | (self.frozen is not None)

    def _legs(self, rates: Array) -> tuple[Array, Array]:
        """Each swap's annuity and floating leg when the option expires."""
        model, swaps = self.scheme.model, self.options.swaps
        if swaps.kind != "swap":
            rate, accrual = rates[swaps.expiry, swaps.start], model.accruals[swaps.start, None]
            wait = 1 + accrual * (rate - model.spreads[swaps.start, None]) if swaps.kind == "forward" else 1.0
            annuity = jnp.broadcast_to(accrual / wait, rate.shape)
            return annuity, annuity * rate

        def add_period(state: tuple, period: tuple) -> tuple:
            bond, annuity, floating = state
            index, accrual, spread, fixed, paid, levels = period
            rate = levels[swaps.start]
            bond = jnp.where((index >= swaps.start)[:, None], bond / (1 + accrual * (rate - spread)), 1.0)
            return (bond, annuity + fixed[:, None] * bond, floating + paid[:, None] * rate * bond), None

        fixed, paid = jax.vmap(functools.partial(leg_weights, model), out_axes=1)(swaps)
        periods = (jnp.arange(model.rate_count), model.accruals, model.spreads, fixed, paid, rates.swapaxes(0, 1))
        zeros = jnp.zeros((len(swaps.start), rates.shape[-1]))
        return jax.lax.scan(add_period, (zeros + 1, zeros, zeros), periods)[0][1:]

    def total(self, values: Array) -> Array:
        by_option = values.reshape(*self.options.shape, -1) * jnp.asarray(self.options.weight)[..., None]
        return jnp.sum(by_option, -2) if self.options.strip else by_option


class PayoffSampler(Sampler):
    payoff: PathPayoff
    shape: tuple[int, ...] = eqx.field(static=True)
    martingales: bool = eqx.field(static=True)

    def sample(self, key: Array, paths: int) -> Sample:
        run = evolve(self.scheme, key, paths)
        drawn = _as_paths(self.scheme, run.rates, run.log_ratios)
        flows = jax.vmap(self.payoff.cash_flows)(drawn).astype(float)
        flows = pad_last(flows, drawn.deflators.shape[-1] - flows.shape[-1], 0)
        values = jnp.einsum("pid,pd->ip", flows.reshape(paths, math.prod(self.shape), -1), drawn.deflators)
        bonds = (drawn.deflators / self.scheme.model.discounts - 1).T
        # A few bonds carry nearly all that the whole curve could explain.
        controls = list(bonds[:: -math.ceil(len(bonds) / 6), None]) if self.martingales else []
        return Sample(
            values if self.payoff.continuous else _refuse_derivatives(values), controls, bonds, run.scores[-1]
        )

    def total(self, values: Array) -> Array:
        return values.reshape(*self.shape, -1)


@jax.custom_jvp
def _refuse_derivatives(values: Array) -> Array:
    return values


@_refuse_derivatives.defjvp
def _(primals: tuple, tangents: tuple) -> Any:
    raise InputError(
        "A pathwise derivative is biased if the payoff jumps as the rates move, as a digital's does. If this one "
        "does not, pass PathPayoff(..., continuous=True); if it does, replace the step by a call spread."
    )


def payoff_shape(payoff: PathPayoff, rate_count: int) -> tuple[int, ...]:
    dates = rate_count + 1
    path = Paths(*(jax.ShapeDtypeStruct(shape, float) for shape in ((dates, rate_count), (dates,))))  # type: ignore[arg-type]
    shape = jax.eval_shape(payoff.cash_flows, path).shape
    if shape[-1:] not in ((rate_count,), (dates,)):
        raise InputError(
            f"The payoff returns shape {shape}; its last axis must hold the amounts paid at the ends of the "
            f"{rate_count} periods, or on the {dates} tenor dates."
        )
    return shape[:-1]


def sampler_of(scheme: Scheme, claim: Options | PathPayoff, martingales: bool, frozen: bool) -> Sampler:
    if isinstance(claim, PathPayoff):
        return PayoffSampler(scheme, claim, payoff_shape(claim, scheme.model.rate_count), martingales)
    rates = annuity_and_rate(scheme.model, claim.swaps)[1]
    return OptionSampler(scheme, claim, frozen_control(scheme, claim.swaps, rates) if frozen else None, martingales)
